# Needs xtensa-lx106-elf-gcc (Debian: gcc-xtensa-lx106) and esptool 5 (PyPI) on the agent.
CC = xtensa-lx106-elf-gcc
CFLAGS = -Os -Wall -Wextra -ffreestanding -mlongcalls -mtext-section-literals

blink-0x00000.bin: blink.elf
	esptool --chip esp8266 elf2image --output blink- $<

blink.elf: blink.c
	$(CC) $(CFLAGS) -nostdlib -Wl,-Ttext=0x40100000 -Wl,--entry=start -Wl,-Map=blink.map -o $@ $<
