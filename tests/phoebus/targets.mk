# These need Java 17, Maven, Xvfb and GTK 3: see docs/phoebus.md.
.PHONY: test-phoebus screens screenshots

test-phoebus: $(INSTALLED)
	$(BIN)/python -m pytest -m phoebus tests/phoebus

screens: $(INSTALLED)
	$(BIN)/python -m tests.opi.sites

screenshots: $(INSTALLED)
	$(BIN)/python -m tests.phoebus.screenshots
