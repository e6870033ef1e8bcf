# The runner: all the code that a CPU needs to run programs, with no kernel.
#
# It is copied to the first page of the table, and finds the rest relative to itself. A later kernel
# goes on using the copy that it inherits, through the two entries at its start.
# RBX is always the CPU's own page.

.pushsection .rodata.runner, "a"
.global runner, runner_exceptions, runner_interrupt, runner_latched, runner_end
.hidden runner, runner_exceptions, runner_interrupt, runner_latched, runner_end

.macro set_apic register, value
    movl $\register, %ecx
    movl $\value, %eax
    call .Lwrite_apic
.endm

# RAX becomes the time-stamp counter. It changes RDX too.
.macro read_ticks
    rdtsc
    shlq $32, %rdx
    orq %rdx, %rax
.endm

.balign 16
runner:
    jmp .Lstart
.balign 8
    jmp .Lvisit

# Another CPU arrives from the trampoline, and stays for good.
.Lstart:
    movq runner + {idle_root}(%rip), %rax
    movq %rax, %cr3
    leaq {trap_stack}(%rbx), %rsp
    call .Lload_tables
    xorl %eax, %eax                 # INIT leaves an LDT at address 0, and SYSENTER as it was
    lldt %ax
    movl ${sysenter_cs}, %ecx
    xorl %edx, %edx
    wrmsr
    set_apic 0x0f, 0x1ff            # on
    set_apic 0x3e, 0x0b             # its timer is not divided,
    set_apic 0x32, 0x40             # and fires once, at vector 64
    movq $1, runner + {can_wait}(%rip)
    movq $1, {is_up}(%rbx)

.Lschedule:
    xorl %r14d, %r14d
.Lpoll:                             # until the counter reaches R14
    leaq {trap_stack}(%rbx), %rsp
    read_ticks
    cmpq %r14, %rax
    jb 1f
    xorl %r14d, %r14d
    movl $1, %eax                   # said before looking, so that no wake-up is lost
    xchgq %rax, {is_idle}(%rbx)
1:  cmpq $0, runner + {is_closing}(%rip)
    jne .Lclose
    movl {slot}(%rbx), %r13d
    movl ${slots}, %edx
    leaq runner + {states}(%rip), %rsi
1:  incl %r13d
    andl ${slots} - 1, %r13d
    movl ${ready}, %eax
    cmpq %rax, (%rsi, %r13, 8)
    jne 2f
    movl ${running}, %edi
    lock cmpxchgq %rdi, (%rsi, %r13, 8)
    je 3f
2:  decl %edx
    jnz 1b
    testq %r14, %r14
    jnz .Lpoll
    sti
    hlt                             # an interrupt leads back to the top, and an NMI returns here
    cli
    jmp .Lschedule

3:  xorl %r15d, %r15d
.Lbegin_turn:
    movq $0, {is_idle}(%rbx)
    btsq $0, {is_timed}(%rbx)       # starting it anew for each system call would be slow
    jc .Lenter
    movl $0x38, %ecx                # start the timer
    movl runner + {turn}(%rip), %eax
    call .Lwrite_apic
    jmp .Lenter

.Lclose:
    movq $0, {is_up}(%rbx)
1:  hlt
    jmp 1b

# The kernel's CPU runs the slot R13 until its next trap, and then returns.
.Lvisit:
    strw %ax
    pushq %rax
    subq $32, %rsp
    sgdt (%rsp)
    sidt 16(%rsp)
    movq %rsp, {kernel}(%rbx)
    movq %cr3, %rax
    movq %rax, {kernel} + 8(%rbx)
    call .Lload_tables
    xorl %r15d, %r15d

# R15 says whether the CPU has been waiting in the program's address space, and that is unchanged.
.Lenter:
    movq %r13, {slot}(%rbx)
    movq $1, {has_program}(%rbx)
    leaq runner + {cpus}(%rip), %rax
    negq %rax
    addq %rbx, %rax
    shrl $12, %eax
    leaq runner + {last_cpus}(%rip), %rsi
    movb %al, (%rsi, %r13)
    call .Lfind_context
    movl $0xc0000100, %ecx          # the base of FS
    movl {fs_base}(%rbp), %eax
    movl {fs_base} + 4(%rbp), %edx
    wrmsr
    fxrstor64 {fpu}(%rbp)
    read_ticks
    movq %rax, {entered_at}(%rbx)
    cmpl ${is_waiting}, %r15d
    je 1f
    movq {cr3}(%rbp), %rax
    movq %rax, %cr3
1:  movq %rbp, %rsp
    .irp register, rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
    popq %\register
    .endr
    addq $16, %rsp
    iretq

# One entry for each exception, 16 bytes apart.
.balign 16
runner_exceptions:
.set vector, 0
.rept 32
    .balign 16
    .if vector == 2
    lock orb ${missed_nmi}, runner + {missed}(%rip)
    iretq
    .else
    .if ((0x60227d00 >> vector) & 1) == 0   # the CPU pushes an error code for these only
    pushq $0
    .endif
    pushq $vector
    jmp .Ltrap
    .endif
    .set vector, vector + 1
.endr

runner_latched:
    lock orb ${missed_latch}, runner + {missed}(%rip)
runner_interrupt:
    pushq $0
    pushq $32

.Ltrap:
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rdx, rcx, rbx, rax
    pushq %\register
    .endr
    cld
    movq %rsp, %rbx
    andq $-4096, %rbx
    leaq runner + {cpus}(%rip), %rax
    movq %rbx, %rcx                 # A stack outside the CPU pages means that the kernel's CPU has
    subq %rax, %rcx                 # faulted with the runner's IDT loaded but the kernel's TSS.
    cmpq ${cpus_size}, %rcx         # Then RBX becomes the page of CPU 0.
    cmovaeq %rax, %rbx
    testb $3, {cs}(%rsp)            # a fault of the runner's own may have cut an interrupt short
    jz 2f
    cmpq $32, {vector}(%rsp)
    jne 1f
2:  movq $0, {is_timed}(%rbx)
    set_apic 0x0b, 0                # the end of the interrupt
1:  movl ${ready}, %r12d            # the slot's next state
    btrq $0, {has_program}(%rbx)
    jc 1f
    call .Lleave_space
    jmp .Lnext

1:  movq {slot}(%rbx), %r13
    call .Lfind_context
    movq ${broken}, {vector}(%rbp)
    testb $3, {cs}(%rsp)
    jz .Lfor_the_kernel             # the fault was the runner's own
    movq %rsp, %rsi
    movq %rbp, %rdi
    movl $22, %ecx                  # 15 registers, vector, error code, and the frame of IRET
    rep movsq
    movq %cr2, %rax
    stosq
    fxsave64 {fpu}(%rbp)
    read_ticks
    subq {entered_at}(%rbx), %rax
    addq %rax, {user_ticks}(%rbp)
    leaq runner + {is_wanted}(%rip), %rsi
    cmpb $0, (%rsi, %r13)
    jne .Lfor_the_kernel
    cmpq $32, {vector}(%rbp)
    je .Lgive_back                  # only its turn is over
.Lfor_the_kernel:
    movl ${trapped}, %r12d
.Lgive_back:
    xorl %r15d, %r15d               # for how long to wait in the program's address space
    cmpl ${trapped}, %r12d
    cmovel runner + {polling_ticks} + 4(%rip), %r15d
    testl %r15d, %r15d
    jnz 1f
    call .Lleave_space
    jmp 2f
1:  call .Lfind_waiting
    movq ${is_waiting}, (%rcx)
2:  leaq runner + {states}(%rip), %rsi
    movq %r12, %rax
    xchgq %rax, (%rsi, %r13, 8)

.Lnext:
    leaq runner + {cpus}(%rip), %rax
    cmpq %rax, %rbx
    je .Lleave
    cmpl ${trapped}, %r12d
    jne .Lschedule
    read_ticks
    movl runner + {polling_ticks}(%rip), %r14d
    addq %rax, %r14
    addq %rax, %r15
    cmpq $0, runner + {is_kernel_polling}(%rip)
    jne .Lwait
    movl runner + {kernel_apic}(%rip), %edi # wake the kernel, if there is one
    call .Lis_x2apic
    jc 1f
    shll $24, %edi
    movl %edi, runner + {apic} + 0x310(%rip)
    xorl %edi, %edi
1:  movl $0x30, %ecx
    movl $0x4000 + {wake_vector}, %eax
    call .Lwrite_apic_with_destination

# Waits for the answer to the trap in the slot R13, until the counter reaches R15.
.Lwait:
    call .Lfind_waiting
    cmpq $0, (%rcx)
    je .Lpoll
    leaq runner + {states}(%rip), %rsi
1:  movq (%rsi, %r13, 8), %rax
    cmpl $0, runner + {polling_ticks} + 4(%rip)
    je 2f                           # the kernel may be an older one, which does not look for waiting CPUs
    cmpl ${ready}, %eax
    je 3f
    subl ${trapped}, %eax
    cmpl $1, %eax
    ja 2f                           # the program sleeps, has ended, or is with another CPU
    read_ticks
    cmpq %r15, %rax
    jb 1b
2:  call .Lleave_space
    jmp .Lpoll
3:  movl ${running}, %edi
    lock cmpxchgq %rdi, (%rsi, %r13, 8)
    jne 2b
    xorl %r15d, %r15d
    xchgq %r15, (%rcx)
    jmp .Lbegin_turn

# The kernel's IDT comes back last, so that it never meets the runner's stacks.
.Lleave:
    movq {kernel} + 8(%rbx), %rax
    movq %rax, %cr3
    movq {kernel}(%rbx), %rsp
    movl $0x18, %eax
    movl %eax, %ss
    lgdt (%rsp)
    movzwl 32(%rsp), %eax
    movq 2(%rsp), %rdx
    andb $~2, 5(%rdx, %rax)         # a TSS that is marked busy cannot be loaded
    ltr %ax
    lidt 16(%rsp)
    addq $40, %rsp
    ret

.Lload_tables:
    leaq runner + {idt}(%rip), %rax
    pushq %rax
    pushw $4095
    lidt (%rsp)
    movq %rbx, 2(%rsp)
    movw $63, (%rsp)
    lgdt (%rsp)
    addq $10, %rsp
    andb $~2, 0x25(%rbx)
    movl $0x20, %eax
    ltr %ax
    ret

# Another CPU leaves its program's page tables, which the kernel may then free.
.Lleave_space:
    leaq runner + {cpus}(%rip), %rax
    cmpq %rax, %rbx
    je 1f
    movq runner + {idle_root}(%rip), %rax
    movq %rax, %cr3
    call .Lfind_waiting
    movq $0, (%rcx)
1:  ret

# RCX becomes the address of this CPU's word that says whether it is waiting.
.Lfind_waiting:
    leaq runner + {cpus}(%rip), %rax
    movq %rbx, %rcx
    subq %rax, %rcx
    shrl $9, %ecx                   # a page for each CPU, and eight bytes for each word
    leaq runner + {waiting}(%rip), %rax
    addq %rax, %rcx
    ret

# RBP becomes the context of the slot R13.
.Lfind_context:
    leaq runner + {programs}(%rip), %rbp
    imulq ${program_size}, %r13, %rax
    addq %rax, %rbp
    ret

# Sets the carry flag if the local APIC's registers are MSRs.
.Lis_x2apic:
    movl $0x1b, %ecx
    rdmsr
    btl $10, %eax
    ret

# Writes EAX to the register of the local APIC with the number ECX. EDI is an MSR's upper half.
.Lwrite_apic:
    xorl %edi, %edi
.Lwrite_apic_with_destination:
    pushq %rax
    pushq %rcx
    call .Lis_x2apic
    popq %rcx
    popq %rax
    jc 1f
    shll $4, %ecx
    leaq runner + {apic}(%rip), %rdx
    movl %eax, (%rdx, %rcx)
    ret
1:  addl $0x800, %ecx
    movl %edi, %edx
    wrmsr
    ret
runner_end:
.purgem set_apic
.purgem read_ticks
.popsection
