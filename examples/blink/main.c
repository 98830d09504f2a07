/* Stands in for firmware: prints what it would blink. Any C compiler builds it. */
#include <stdio.h>

#include "morse.h"

int main(void) {
    for (const char *letter = "AEGIS"; *letter; letter++) {
        printf("%s%c", morse(*letter), letter[1] ? ' ' : '\n');
    }
    return 0;
}
