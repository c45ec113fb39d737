# These need Java 17, Maven, Xvfb and GTK 3; .ci/run lists the packages. Maven fetches Phoebus,
# unless PHOEBUS_HOME names the folder with an installation's lib/. Where there is neither,
# PHOEBUS_OPTIONAL=1 runs the archiver's client alone. Pictures are left in tests/phoebus/target/.
.PHONY: test-phoebus screens screenshots

test-phoebus: $(TEST_TOOLS)
	$(BIN)/python -m pytest -m phoebus tests/phoebus

screens: $(TEST_TOOLS)
	$(BIN)/python -m tests.opi.sites

screenshots: $(TEST_TOOLS)
	$(BIN)/python -m tests.phoebus.screenshots
