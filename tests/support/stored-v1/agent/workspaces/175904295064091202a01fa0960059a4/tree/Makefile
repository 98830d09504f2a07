all:
	@exec sh build.sh
