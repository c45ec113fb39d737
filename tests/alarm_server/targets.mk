# This takes six minutes, needs Java 17, and skips without these two:
#   ALARM_SERVER_HOME  the folder with the jar of Phoebus' alarm server, and its lib/
#   KAFKA_HOME         the folder with Kafka's libs/
# It starts both on loopback, with seven simulated cavities and an IOC in two shards.
.PHONY: test-alarm-server

test-alarm-server: $(TEST_TOOLS)
	$(BIN)/python -m pytest -m alarm_server tests/alarm_server
