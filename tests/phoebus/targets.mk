# These need Java 17, Maven, Xvfb and GTK 3: see docs/phoebus.md.
.PHONY: test-phoebus screens screenshots

test-phoebus: $(TEST_TOOLS)
	$(BIN)/python -m pytest -m phoebus tests/phoebus

screens: $(TEST_TOOLS)
	$(BIN)/python -m tests.opi.sites

screenshots: $(TEST_TOOLS)
	$(BIN)/python -m tests.phoebus.screenshots
