defmodule RoostDemoTest do
  # Not async: standard error and the atom table are shared.
  use ExUnit.Case

  import ExUnit.CaptureIO

  alias RoostDemo.{Replay, Trace, Workload}

  @moduletag :tmp_dir

  setup %{tmp_dir: dir} do
    path = Path.join(dir, "trace.txt")
    File.write!(path, "a\nb\na\na\n")
    %{path: path}
  end

  test "shows one load for the herd, then the replay's figures", %{path: path} do
    assert {0, output} = with_io(fn -> RoostDemo.main([path, "5"]) end)
    assert output =~ ~r/loads +1\n +callers served +10,000 in/
    assert output =~ "room for 5 entries"
    assert output =~ ~r/requests +4\n +hit ratio +50.00%\n +with lru +50.00%\n/
    assert output =~ ~r/get +[1-9][\d,]* ns, and in ETS [1-9].*\n +put +[1-9]/
    assert output =~ ~r/memory for each +\d{3} bytes, and in ETS [1-9],\d{3}\n/
    assert output =~ ~r/memory +[1-9][\d,]+ bytes in 2 entries\n +calls per second +[1-9]/
  end

  test "a bad size is refused, showing what came", %{path: path} do
    for size <- ["0", "-5", "1.5", "10k", "1,000", "", "99999999999999999999"] do
      assert refusal([path, size]) ==
               "roost: SIZE counts entries, in digits, from 1 to 1000000000; got \"#{size}\"\n"
    end
  end

  test "other bad arguments are refused before anything runs", %{path: path} do
    assert refusal([path <> ".absent"]) =~ "no such file"
    assert refusal(["--size", "5"]) =~ ~s(unknown option "--size"\nUsage:)
    assert refusal([path, "5", "6"]) =~ "too many arguments\nUsage:"
  end

  test "--help prints the usage" do
    assert {0, "Usage: scripts/demo" <> _} = with_io(fn -> RoostDemo.main(["--help"]) end)
  end

  test "keys do not become atoms", %{path: path} do
    File.write!(path, "key_from_a_trace\n")
    assert %{requests: 1} = Replay.run(Trace.batches(path), 5, fn _, _ -> :ok end)
    assert_raise ArgumentError, fn -> String.to_existing_atom("key_from_a_trace") end
  end

  test "the generated workload repeats exactly, fills the cache and reports progress" do
    batches = Workload.batches(25_000)
    assert Enum.to_list(batches) == Enum.to_list(batches)

    result = Replay.run(batches, 100, &send(self(), {:progress, &1.requests, &2}), 0)
    assert %{requests: 25_000, entries: 100} = result
    assert_received {:progress, 10_000, 0.4}
    assert_received {:progress, 25_000, 1.0}
  end

  defp refusal(args) do
    capture_io(:stderr, fn -> assert {1, ""} = with_io(fn -> RoostDemo.main(args) end) end)
  end
end
