# This takes eight minutes, and skips unless LLRFDIAG_APPLIANCE names a running Archiver Appliance,
# as in http://127.0.0.1:17665. Start one for the purpose. It listens on all interfaces, so give it
# a network namespace that has only loopback, and run the tests in there too. Its environment needs:
#   EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST="127.0.0.1:5064 127.0.0.1:5066"
#   EPICS_CA_MAX_ARRAY_BYTES=1000000
# The tests delete their PVs from it at the end. LLRFDIAG_APPLIANCE_SLOW=1 adds one that waits up
# to 20 minutes for an edited limit to be stored.
.PHONY: test-appliance

test-appliance: $(TEST_TOOLS)
	$(BIN)/python -m pytest -m appliance tests/appliance $(ARGS)
