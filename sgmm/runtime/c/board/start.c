/* From reset to the C library's own start, which calls main. A vendor's kit has its own of this. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
enum { FLOATING_POINT_UNIT = 0xF << 20 };

extern char __stack[], data_start[], data_end[], data_in_flash[]; /* from memory.ld */
void _start(void);

void reset(void) {
    COPROCESSOR_ACCESS |= FLOATING_POINT_UNIT;
    __asm__ volatile("dsb\n isb");
    memcpy(data_start, data_in_flash, (size_t)(data_end - data_start));
    _start();
}

static void fault(void) { _Exit(EXIT_FAILURE); }

__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*handlers[3])(void); /* of a reset, of the unmaskable interrupt, and of any fault */
} VECTORS = {__stack, {reset, fault, fault}};
