.PHONY: test-install
test-install: $(TEST_TOOLS)
	$(BIN)/python -m pytest -m install tests/install tests/docs
