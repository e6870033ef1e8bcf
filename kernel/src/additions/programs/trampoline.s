# Where another CPU starts: in real mode, at the start of a copy of this in low memory.
# It goes straight to long mode, and on to the runner. The kernel fills in the five words.

.pushsection .rodata.cpu_trampoline, "a"
.global cpu_trampoline, cpu_trampoline_end
.hidden cpu_trampoline, cpu_trampoline_end

.balign 8
.code16
cpu_trampoline:
    jmp 1f
.balign 8
.Lcr0:  .quad 0
.Lcr3:  .quad 0
.Lcr4:  .quad 0
.Lefer: .quad 0
.Lcpu:  .quad 0

1:  cli
    lgdtl {page} + .Lgdt_pointer - cpu_trampoline
    movl {page} + .Lcr4 - cpu_trampoline, %eax
    movl %eax, %cr4
    movl {page} + .Lcr3 - cpu_trampoline, %eax
    movl %eax, %cr3
    movl $0xc0000080, %ecx
    movl {page} + .Lefer - cpu_trampoline, %eax
    xorl %edx, %edx
    wrmsr
    movl {page} + .Lcr0 - cpu_trampoline, %eax
    movl %eax, %cr0
    ljmpl $0x10, ${page} + 2f - cpu_trampoline

.code64
2:  movl $0x18, %eax
    movl %eax, %ss
    movq .Lcpu(%rip), %rbx
    movabsq ${runner}, %rax
    jmpq *%rax

.balign 8
.Lgdt:
    .quad 0, 0, 0x00af9b000000ffff, 0x00cf93000000ffff
.Lgdt_pointer:
    .word 4 * 8 - 1
    .long {page} + .Lgdt - cpu_trampoline
cpu_trampoline_end:
.popsection
