# Timeouts only bound a failure, so they are long enough for a busy machine.
ExUnit.start(capture_log: true, assert_receive_timeout: 30_000, timeout: 180_000, max_cases: 8)
