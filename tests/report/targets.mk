BROWSER_TOOLS := $(VENV)/.browser-tools

.PHONY: test-browser
test-browser: $(BROWSER_TOOLS)
	$(BIN)/python -m pytest -m browser tests/report $(ARGS)

$(BROWSER_TOOLS): $(TEST_TOOLS)
	$(BIN)/python -m pip install --quiet -e '.[browser]'
	@touch $@
