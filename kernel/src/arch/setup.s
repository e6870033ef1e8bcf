# The 16-bit entry, used by loaders that follow the old boot protocol, such as QEMU's -kernel.
# It builds boot_params from the setup header and the BIOS's memory map, and goes on to entry32.
#
# DS is the segment that holds the start of the file, and this code lies at offset CODE in it.

.set CODE, 0x26c
.set PARAMS, 0x1000
.set HEADER, 0x1f1
.set CODE32_START, 0x214
.set E820_COUNT, 0x1e8
.set E820_TABLE, 0x2d0

.pushsection .setup, ""
.code16
setup:
    cld
    pushw %ds
    popw %es
    movw $PARAMS, %di
    movw $4096, %cx
    xorb %al, %al
    rep stosb
    movw $HEADER, %si
    movw $PARAMS + HEADER, %di
    movw $CODE - HEADER, %cx
    rep movsb

    xorl %ebx, %ebx
    movw $PARAMS + E820_TABLE, %di
1:  movl $0xe820, %eax
    movl $20, %ecx
    movl $0x534d4150, %edx          # "SMAP"
    int $0x15
    jc 2f
    addw $20, %di
    incb PARAMS + E820_COUNT
    js 2f                           # the table is full at 128
    testl %ebx, %ebx
    jnz 1b

2:  cli
    inb $0x92, %al                  # open the A20 gate
    orb $2, %al
    andb $0xfe, %al
    outb %al, $0x92

    xorl %esi, %esi
    movw %ds, %si
    shll $4, %esi
    addl %esi, CODE + setup_gdt_pointer - setup + 2
    lgdtl CODE + setup_gdt_pointer - setup
    addl $PARAMS, %esi

    pushl $0x10
    pushl CODE32_START
    movl %cr0, %eax
    orb $1, %al
    movl %eax, %cr0
    movw $0x18, %ax
    movw %ax, %ds
    movw %ax, %es
    lretl

setup_gdt:
    .quad 0, 0, 0x00cf9b000000ffff, 0x00cf93000000ffff
setup_gdt_pointer:
    .word 4 * 8 - 1
    .long CODE + setup_gdt - setup

# OVMF takes only a setup part of 4096 bytes or more, and this makes it just that.
.org 0x800
.code64
.popsection
