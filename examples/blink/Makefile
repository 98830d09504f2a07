CFLAGS = -O2 -Wall -Wextra

blink.elf: main.o morse.o
	$(CC) -o $@ $^

main.o morse.o: morse.h
