.PHONY: test-pva
test-pva: $(TEST_TOOLS)
	$(BIN)/python -m pytest -m pva $(ARGS)
