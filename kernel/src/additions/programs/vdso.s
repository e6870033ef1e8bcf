# The vDSO: a shared library of one page, with which a program reads the clocks without the kernel.
#
# C libraries find it through the auxiliary vector. Each program has a copy, whose last two words say
# how to turn the time-stamp counter into time. Those hold for good, so no hop touches it.

.pushsection .rodata.vdso, "a"
.global vdso, vdso_end
.hidden vdso, vdso_end

.balign 16
vdso:
    .ascii "\177ELF"
    .byte 2, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0    # 64 bits, little-endian, version 1
    .word 3, 62                                 # a shared library for x86_64
    .long 1
    .quad 0, .Lvdso_segments - vdso, 0
    .long 0
    .word 64, 56, 2, 64, 0, 0                   # two segments, and no sections

.Lvdso_segments:
    .long 1, 5                                  # all of it, to read and execute
    .quad 0, 0, 0, 4096, 4096, 4096
    .long 2, 4                                  # the dynamic table
    .quad .Lvdso_dynamic - vdso, .Lvdso_dynamic - vdso, .Lvdso_dynamic - vdso, 96, 96, 8

.Lvdso_dynamic:
    .quad 4, .Lvdso_hash - vdso
    .quad 5, .Lvdso_names - vdso
    .quad 6, .Lvdso_symbols - vdso
    .quad 10, .Lvdso_names_end - .Lvdso_names
    .quad 11, 24                                # the size of a symbol
    .quad 0, 0

.Lvdso_symbols:
    .quad 0, 0, 0
.irp function, clock_gettime, gettimeofday, time
    .long .Lvdso_name_of_\function - .Lvdso_names
    .byte 0x12, 0                               # a global function
    .word 1
    .quad .Lvdso_\function - vdso, 0
.endr

.Lvdso_hash:
    .long 1, 4, 1, 0, 2, 3, 0                   # one bucket, whose chain has every symbol

.Lvdso_names:
    .byte 0
.irp function, clock_gettime, gettimeofday, time
.Lvdso_name_of_\function:
    .asciz "__vdso_\function"
.endr
.Lvdso_names_end:

# RAX becomes the monotonic clock, in nanoseconds. It changes RDX too.
.macro read_clock
    lfence
    rdtsc
    shlq $32, %rdx
    orq %rdx, %rax
    mulq vdso + {clock}(%rip)
    shrdq $32, %rdx, %rax
.endm

.macro add_epoch
    addq vdso + {clock} + 8(%rip), %rax
.endm

# RAX becomes its seconds, and RDX the nanoseconds that are left.
.macro split_seconds
    xorl %edx, %edx
    movl $1000000000, %ecx
    divq %rcx
.endm

.Lvdso_clock_gettime:
    cmpl $31, %edi
    ja 2f
    movl ${wall_clocks} | {monotonic_clocks}, %eax
    btl %edi, %eax
    jnc 2f
    read_clock
    movl ${wall_clocks}, %ecx
    btl %edi, %ecx
    jnc 1f
    add_epoch
1:  split_seconds
    movq %rax, (%rsi)
    movq %rdx, 8(%rsi)
    xorl %eax, %eax
    ret
2:  movl ${clock_gettime}, %eax                 # only the kernel knows the others
    syscall
    ret

.Lvdso_gettimeofday:
    testq %rdi, %rdi
    jz 1f
    read_clock
    add_epoch
    split_seconds
    movq %rax, (%rdi)
    movl %edx, %eax
    xorl %edx, %edx
    movl $1000, %ecx
    divl %ecx
    movq %rax, 8(%rdi)
1:  xorl %eax, %eax
    testq %rsi, %rsi
    jz 2f
    movq %rax, (%rsi)                           # the time zone is UTC
2:  ret

.Lvdso_time:
    read_clock
    add_epoch
    split_seconds
    testq %rdi, %rdi
    jz 1f
    movq %rax, (%rdi)
1:  ret
vdso_end:

.purgem read_clock
.purgem add_epoch
.purgem split_seconds
.popsection
