defmodule RoostBench.Options do
  @moduledoc false

  alias RoostBench.Shape

  @type t :: %__MODULE__{}
  defstruct shapes: Shape.small(),
            runs: 5,
            peers: true,
            zero_copy: true,
            memory: true,
            schedulers: nil,
            rounds: 7,
            time: 0.08,
            quick: false,
            only: nil,
            via: :get,
            policy: :adaptive,
            traces: Path.expand("../../../../shared/traces", __DIR__),
            out: nil,
            variations: []

  @switches [
    shape: :string,
    peers: :boolean,
    zero_copy: :boolean,
    memory: :boolean,
    schedulers: :integer,
    rounds: :integer,
    runs: :integer,
    time: :float,
    quick: :boolean,
    only: :string,
    via: :string,
    policy: :string,
    out: :string
  ]

  # Any of these changes what is measured, so the run must not replace the standard results.
  @variations [:shape, :peers, :zero_copy, :memory, :schedulers, :quick, :only, :via, :policy]

  @spec parse([String.t()]) :: t()
  def parse(args) do
    case OptionParser.parse(args, strict: @switches) do
      {given, folder, []} when length(folder) <= 1 ->
        defaults = if given[:quick], do: [runs: 1, rounds: 2, time: 0.005], else: []
        variations = Enum.filter(@variations, &Keyword.has_key?(given, &1))
        chosen = Enum.map(given, &check/1) ++ Enum.map(folder, &{:traces, &1})
        struct!(__MODULE__, [variations: variations] ++ defaults ++ chosen)

      {_, extra, invalid} ->
        bad = Enum.map(invalid, &elem(&1, 0)) ++ Enum.drop(extra, 1)
        Mix.raise("bad argument #{Enum.join(bad, ", ")}; bench/README.md lists the options")
    end
  end

  @doc "A size, or a hundredth of it under `--quick`."
  @spec scaled(t(), pos_integer()) :: pos_integer()
  def scaled(%{quick: true}, size), do: div(size, 100)
  def scaled(_, size), do: size

  @spec scheduler_counts(t()) :: [pos_integer()]
  def scheduler_counts(%{schedulers: nil}),
    do: Enum.to_list(1..min(2, System.schedulers_online()))

  def scheduler_counts(%{schedulers: count}), do: [count]

  @doc "The items whose name contains one of the words of `--only`."
  @spec only(t(), [item], (item -> String.t())) :: [item] when item: term()
  def only(%{only: nil}, items, _name), do: items

  def only(%{only: words}, items, name) do
    with [] <- Enum.filter(items, &String.contains?(name.(&1), String.split(words, ","))) do
      names = items |> Enum.map(name) |> Enum.uniq() |> Enum.join(", ")
      Mix.raise("--only #{words} matches none of: #{names}")
    end
  end

  defp check({:shape, names}),
    do: {:shapes, names |> String.split(",") |> Enum.map(&one_of(:shape, &1, Shape.all()))}

  defp check({:via, name}), do: {:via, one_of(:via, name, [:get, :fetch])}
  defp check({:policy, name}), do: {:policy, one_of(:policy, name, [:adaptive, :lru, :lfu])}

  defp check({key, number}) when is_number(number) and number <= 0,
    do: Mix.raise("--#{key} must be above 0; got #{number}")

  defp check({:schedulers, count} = option) do
    online = System.schedulers_online()
    if count > online, do: Mix.raise("--schedulers #{count}: this VM has #{online}"), else: option
  end

  defp check(option), do: option

  defp one_of(key, name, valid) do
    Enum.find(valid, &(Atom.to_string(&1) == name)) ||
      Mix.raise("--#{key} must be one of #{Enum.join(valid, ", ")}; got #{inspect(name)}")
  end
end
