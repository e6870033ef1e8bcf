# The trap handler of the safety net: all the code that runs between a crash and the next kernel.
#
# It is copied to a page of its own, has stacks of its own, and reads only what has been prepared
# in the net. It uses no code of any kernel, and so a kernel's faults cannot reach it.

.pushsection .rodata.net, "a"
.global net_handler, net_latched, net_wake, net_handler_end
.hidden net_handler, net_latched, net_wake, net_handler_end

# One entry for each exception, 16 bytes apart.
.balign 16
net_handler:
.set vector, 0
.rept 32
    .balign 16
    .if vector == 2
    jmp .Lnmi
    .else
    .if ((0x60227d00 >> vector) & 1) == 0   # the CPU pushes an error code for these only
    pushq $0
    .endif
    pushq $vector
    jmp .Lcrash
    .endif
    .set vector, vector + 1
.endr

# An NMI from outside, in the form that it has while the watchdog ticks: see watchdog.rs.
net_latched:
    cmpq $0, {is_fresh}
    jne net_wake
    pushq $0
    pushq $2
    jmp .Lcrash

# Any other interrupt only ends a halt. It returns with interrupts off, so none comes twice.
net_wake:
    btrq $9, 16(%rsp)
    iretq

.Lnmi:
    pushq $0                        # the error code
    pushq %rax
    pushq %rcx
    pushq %rdx
    cmpq $0, {is_ticking}           # while the RTC ticks, every NMI is a tick
    je .Lfatal
    movb $0x0c, %al                 # reading its flags lets it tick again
    outb %al, $0x70
    inb $0x71, %al

    cmpq $0, {is_fresh}             # has an NMI from outside been latched?
    jne 2f
    cmpq $0, {is_x2apic}
    je 3f
    movl $0x827, %ecx               # the top word of the interrupt request register
    rdmsr
    jmp 4f
3:  movl {apic} + 0x270, %eax
4:  btl ${latch_vector} % 32, %eax
    jc .Lfatal
2:  cmpq $0, {ticks_left}
    je .Lreturn

    # The RTC goes on while the machine is paused, and the time-stamp counter does not.
    rdtsc
    shlq $32, %rdx
    orq %rdx, %rax
    movq %rax, %rdx
    subq {last_tick}, %rdx
    cmpq {least_gap}, %rdx
    jb .Lreturn
    movq %rax, {last_tick}
    decq {ticks_left}
    jnz .Lreturn
    movq ${timeout}, 24(%rsp)
.Lfatal:
    popq %rdx
    popq %rcx
    popq %rax
    pushq $2
    jmp .Lcrash
.Lreturn:
    popq %rdx
    popq %rcx
    popq %rax
    addq $8, %rsp
    iretq

.Lcrash:
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rdx, rcx, rbx, rax
    pushq %\register
    .endr
    cld
    movq $1, {is_fresh}
    movq $0, {ticks_left}
    movq {root}, %rax
    movq %rax, %cr3
    incq {attempts}
    cmpq ${max_attempts}, {attempts}
    ja .Lgive_up

    movl {dma_device}, %eax         # its buffers lie where the next kernel's heap will
    testl %eax, %eax
    jz 1f
    movw $0xcf8, %dx
    outl %eax, %dx
    movw $0xcfc, %dx
    movw $0x402, %ax                # memory space on, bus master and interrupt off
    outw %ax, %dx

    # Record the crash.
1:  movq ${crash}, %rdi
    movq %rsp, %rsi
    movl $21, %ecx                  # 15 registers, vector, error code, rip, cs, rflags, rsp
    rep movsq
    movq %cr2, %rax
    stosq
    rdtsc
    movl %eax, (%rdi)
    movl %edx, 4(%rdi)
    addq $8, %rdi
    movq ${running}, %rsi
    movl ${identity_size}, %ecx
    rep movsb
    movq {running} + 8, %rdx        # follow the frame pointers while they lie in the image
    subq $16, %rdx
    movl ${max_calls}, %ecx
2:  movq %rbp, %rax
    subq {running}, %rax
    cmpq %rdx, %rax
    ja 3f
    movq 8(%rbp), %rax
    stosq
    movq (%rbp), %rbp
    loop 2b
3:  movq $0, (%rdi)

    # Put the plan's kernel in the place of the one that has crashed.
    movq ${first_plan}, %rbx
    testb $1, {plans}
    jz 1f
    addq ${plan_size}, %rbx
1:  movq %rbx, %rsi                 # a plan starts with the kernel's identity
    movq ${running}, %rdi
    movl ${identity_size}, %ecx
    rep movsb
    movq (%rbx), %rdi
    movq {plan_image}(%rbx), %r8    # a count, then that many addresses and sizes
    leaq {plan_image} + 8(%rbx), %r9
2:  movq (%r9), %rsi
    movq 8(%r9), %rcx
    shrq $3, %rcx
    rep movsq
    addq $16, %r9
    decq %r8
    jnz 2b

    movq {plan_ticks}(%rbx), %rax
    movq %rax, {ticks_left}
    testq %rax, %rax
    jz 3f
    movl ${latch_vector}, %eax      # this is `watchdog::watch`
    orl {nmi_wiring}, %eax
    cmpq $0, {is_x2apic}
    jne 1f
    movl %eax, {apic} + 0x360
    jmp 2f
1:  movl $0x836, %ecx
    xorl %edx, %edx
    wrmsr
2:  movq $1, {is_ticking}
    movb $0x0b, %al
    outb %al, $0x70
    movb {rtc_stopped}, %al
    orb $0x40, %al                  # periodic interrupts
    outb %al, $0x71

    # After an NMI, only IRET lets the next one in.
3:  movq {plan_params}(%rbx), %rsi
    movq (%rbx), %rax
    addq $0x200, %rax
    pushq $0x18
    pushq $0
    pushq $2
    pushq $0x10
    pushq %rax
    iretq

.Lgive_up:
    leaq .Llast_words(%rip), %rsi
1:  movw $0x3fd, %dx
2:  inb %dx, %al
    testb $0x20, %al                # until COM1 takes another byte
    jz 2b
    movw $0x3f8, %dx
    outsb
    cmpb $0, (%rsi)
    jne 1b
    movb ${panic_status}, %al
    outb %al, $0xf4
    movw $0x501, %dx
    outb %al, %dx
3:  hlt
    jmp 3b

.Llast_words:
    .asciz "\r\npanic: no kernel gets far enough to report its crash\r\n"
net_handler_end:
.popsection
