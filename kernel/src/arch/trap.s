# Exception stubs, 16 bytes apart, and the handler of all interrupts.

.pushsection .text.trap, "ax"
.global trap_stubs, wake_handler
.hidden trap_stubs, wake_handler

.balign 16
trap_stubs:
.set vector, 0
.rept 32
    .balign 16
    .if ((0x60227d00 >> vector) & 1) == 0   # the CPU pushes an error code for these only
    pushq $0
    .endif
    pushq $vector
    jmp 1f
    .set vector, vector + 1
.endr

1:  .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rdx, rcx, rbx, rax
    pushq %\register
    .endr
    movq %rsp, %rdi
    cld
    call baton_trap

# An interrupt only ends a halt. It returns with interrupts off, so none comes twice.
wake_handler:
    btrq $9, 16(%rsp)
    iretq
.popsection
