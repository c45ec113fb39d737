# With Docker, ports 5064, 5066 and 5068 must be free. Otherwise run.sh installs podman and makes a
# base image. DEBIAN_SUITE=bookworm gives that Python 3.11, and STORAGE_DRIVER=vfs serves where
# overlay mounts fail.
.PHONY: test-compose
test-compose: $(TEST_TOOLS)  ## build the image and try both compose files, with Docker or podman
	sh tests/compose/run.sh $(BIN)/python
