.PHONY: test-compose
test-compose: $(TEST_TOOLS)  ## build the image and try both compose files, with Docker or podman
	sh tests/compose/run.sh $(BIN)/python
