defmodule RoostBench do
  @moduledoc false
  # Runs one topic. The scripts only call this, so that every timed loop is compiled code.

  alias RoostBench.{Options, Report}

  @doc "Measures, prints the table and writes it as CSV."
  @callback run(Options.t()) :: any()

  @spec main(module(), [String.t()]) :: :ok
  def main(topic, args) do
    options = Options.parse(args)
    Report.machine(options)

    unless Code.ensure_loaded?(Benchee),
      do: IO.puts("Benchee is not installed, so a plain loop times the batches")

    topic.run(options)
    :ok
  end
end
