# The two entries of the payload. Both get boot_params in ESI or RSI.

# Protected mode, paging off: map the first 4 GiB, switch to long mode, and go on to entry64.
# The six pages of tables borrow the bottom of the arena, which is handed out from the top.
.pushsection .entry32, "ax"
.code32
entry32:
    movl 0x214(%esi), %ebp          # code32_start: where the loader put this code
    cld
    movw %ds, %ax
    movw %ax, %ss
    leal __trap_stack_guard - entry32(%ebp), %esp
    movl $0x80000001, %eax
    cpuid
    btl $29, %edx                   # long mode
    jnc not_64_bit
    leal __arena_start - entry32(%ebp), %ebx

    movl %ebx, %edi
    movl $6 * 1024, %ecx
    xorl %eax, %eax
    rep stosl
    leal 0x1003(%ebx), %eax         # present and writable
    movl %eax, (%ebx)
1:  addl $0x1000, %eax
    movl %eax, 0x1000(%ebx, %ecx, 8)
    incl %ecx
    cmpl $4, %ecx
    jb 1b
    leal 0x2000(%ebx), %edi
    movl $0x83, %eax                # present, writable, 2 MiB
2:  movl %eax, (%edi)
    addl $8, %edi
    addl $0x200000, %eax
    jnc 2b

    movl %ebx, %cr3
    movl $0x20, %eax                # CR4.PAE
    movl %eax, %cr4
    movl $0xc0000080, %ecx          # EFER
    rdmsr
    btsl $8, %eax                   # long mode
    wrmsr
    leal entry_gdt - entry32(%ebp), %eax
    pushl %eax
    pushw $4 * 8 - 1
    lgdt (%esp)
    pushl $0x10
    leal 0x200(%ebp), %eax
    pushl %eax
    movl %cr0, %eax
    btsl $31, %eax                  # paging
    movl %eax, %cr0
    lret

not_64_bit:
    leal 2f - entry32(%ebp), %esi
1:  movw $0x3fd, %dx                # wait until COM1 takes a byte
    inb %dx, %al
    testb $0x20, %al
    jz 1b
    movb $0xf8, %dl
    lodsb
    outb %al, %dx
    cmpb $10, %al
    jne 1b
    movb $101, %al
    outb %al, $0xf4
    cli
    hlt
2:  .ascii "error: Baton needs a 64-bit CPU\r\n"

.balign 8
entry_gdt:
    .quad 0, 0, 0x00af9b000000ffff, 0x00cf93000000ffff
.code64
.popsection

# Long mode, identity-mapped: relocate the image, clear its .bss, and call Rust.
.pushsection .entry64, "ax"
.global entry64
.type entry64, @function
entry64:
    cli
    cld
    leaq __trap_stack_guard(%rip), %rsp
    movq %rsi, %r8
    rdtsc
    shlq $32, %rdx
    leaq (%rax, %rdx), %rsi

    # Pointers in the image are for the address at which it has run last, or else for address 0.
    # The linker lists them in ELF's format RELR. An even word of that list is the offset of one
    # pointer, and an odd word has a bit for each of the 63 words that follow.
    leaq __image_start(%rip), %rbx
    movq %rbx, %r9
    subq relocated_for(%rip), %r9
    movq %rbx, relocated_for(%rip)
    leaq __relr_start(%rip), %rcx
    leaq __relr_end(%rip), %rdx
1:  movq (%rcx), %rax
    btrq $0, %rax
    jc 3f
    leaq (%rbx, %rax), %rdi
    addq %r9, (%rdi)
    jmp 4f
2:  btrq %r10, %rax
    addq %r9, (%rdi, %r10, 8)
3:  bsfq %rax, %r10
    jnz 2b
    addq $63 * 8, %rdi
4:  addq $8, %rcx
    cmpq %rdx, %rcx
    jb 1b

    movq %rsi, %r9                  # keep the data as it is now, so that this image can start again
    leaq __data_start(%rip), %rsi
    leaq __first_data(%rip), %rdi
    leaq __data_end(%rip), %rcx
    subq %rsi, %rcx
    rep movsb
    movq %r9, %rsi

    leaq __bss_start(%rip), %rdi
    leaq __bss_end(%rip), %rcx
    subq %rdi, %rcx
    shrq $3, %rcx
    xorl %eax, %eax
    rep stosq

    movq %r8, %rdi
    xorl %ebp, %ebp                 # ends backtraces
    call baton_main
    ud2
.size entry64, . - entry64
.popsection

.pushsection .data
.balign 8
relocated_for:
    .quad 0
.popsection
