/* Blinks GPIO2, the LED of an ESP-12 module, with no SDK. The boot ROM loads it into IRAM. */
#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define GPIO_OUT REGISTER(0x60000300)
#define GPIO_ENABLE_SET REGISTER(0x60000310)
#define LED (1u << 2)

void start(void) {
    GPIO_ENABLE_SET = LED;
    for (;;) {
        GPIO_OUT ^= LED;
        for (volatile uint32_t wait = 0; wait < 1000000; wait++) {
        }
    }
}
