/* Arm's MPS2 with the AN386 image, as QEMU has it. Give your own board's addresses and sizes. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rwx) : ORIGIN = 0x20000000, LENGTH = 4M
}
ENTRY(reset)

SECTIONS {
    .text : {
        KEEP(*(.vectors))
        *(.text*)
        KEEP(*(.init))
        KEEP(*(.fini))
        *(.rodata*)
    } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .init_array : {
        __init_array_start = .;
        KEEP(*(.init_array*))
        __init_array_end = .;
    } > FLASH
    .fini_array : { KEEP(*(.fini_array*)) } > FLASH
    .data : ALIGN(8) {
        data_start = .;
        *(.data*)
        data_end = .;
    } > RAM AT > FLASH
    data_in_flash = LOADADDR(.data);
    .bss : ALIGN(8) {
        __bss_start__ = .;
        *(.bss* COMMON)
        __bss_end__ = ALIGN(8);
    } > RAM
    end = ALIGN(8);
    __end__ = end;
    __stack = ORIGIN(RAM) + LENGTH(RAM);
}
