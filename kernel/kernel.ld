/* The payload of the bzImage. It is linked at 0 and relocates itself; see src/arch/layout.rs. */
ENTRY(entry64)

SECTIONS {
    . = 0;
    .text : {
        __image_start = .;
        KEEP(*(.entry32))
        . = 0x180;
        KEEP(*(.manifest))
        . = 0x200;
        KEEP(*(.entry64))
        *(.text .text.*)
    }

    .rodata : ALIGN(4K) { __rodata_start = .; *(.rodata .rodata.*) }
    .relr.dyn : { __relr_start = .; *(.relr.dyn) __relr_end = .; }
    .rela.dyn : { *(.rela.dyn) }
    ASSERT(SIZEOF(.rela.dyn) == 0, "the entry code needs -z pack-relative-relocs")
    .dynsym : { *(.dynsym) }
    .dynstr : { *(.dynstr) }
    .hash : { *(.hash) }
    .gnu.hash : { *(.gnu.hash) }
    .data.rel.ro : { *(.data.rel.ro .data.rel.ro.*) }
    .dynamic : { *(.dynamic) }
    .got : { *(.got) }

    .data : ALIGN(4K) { __data_start = .; *(.data .data.*) . = ALIGN(8); __data_end = .; }
    .bss : ALIGN(8) {
        __bss_start = .; *(.bss .bss.*) . = ALIGN(8); __bss_end = .;
        __first_data = .; . += __data_end - __data_start;
    }

    /* Not cleared: that would be time spent between two kernels. */
    .noinit (NOLOAD) : ALIGN(4K) {
        __stack_guard = .;      . += 4K + 128K;
        __trap_stack_guard = .; . += 4K + 32K;
        __heap_start = .;       . += 256K;
        __arena_start = .;      . += 960K;
        __image_end = .;
    }

    /* The 16-bit code goes in front of the payload, and is not part of it. */
    .setup 0 (INFO) : { KEEP(*(.setup)) }

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
