echo built > kept.o
