defmodule RoostBench.RealValue.Draw do
  @moduledoc false
  # Choices that look random and depend only on a seed, which is any term.

  @epoch 1_483_228_800
  @eight_years 8 * 365 * 86_400
  @syllables List.to_tuple(for c <- ~c"bcdfghklmnprstvz", v <- ~c"aeiou", do: <<c, v>>)

  @spec number(term(), Range.t()) :: integer()
  def number(seed, first..last//1), do: first + :erlang.phash2(seed, last - first + 1)

  @spec chance?(term(), 0..100) :: boolean()
  def chance?(seed, percent), do: number(seed, 1..100) <= percent

  @spec one_of(term(), [item]) :: item when item: term()
  def one_of(seed, items), do: Enum.at(items, number(seed, 1..length(items)) - 1)

  @doc "What `make` gives for the seed, in that percent of cases, and otherwise `nil`."
  @spec maybe(term(), 0..100, (term() -> result)) :: result | nil when result: term()
  def maybe(seed, percent, make), do: if(chance?({seed, :present}, percent), do: make.(seed))

  @spec word(term()) :: String.t()
  def word(seed) do
    syllables = for n <- 1..number(seed, 2..4), do: elem(@syllables, number({n, seed}, 0..79))
    IO.iodata_to_binary(syllables)
  end

  @spec name(term()) :: String.t()
  def name(seed), do: Enum.map_join(1..2, " ", &String.capitalize(word({seed, &1}), :ascii))

  @spec email(term()) :: String.t()
  def email(seed), do: "#{word({seed, :user})}@#{word({seed, :host})}.example"

  @spec sentence(term()) :: String.t()
  def sentence(seed), do: Enum.map_join(1..number(seed, 2..10), " ", &word({seed, &1}))

  @spec time(term()) :: DateTime.t()
  def time(seed), do: DateTime.from_unix!(@epoch + number(seed, 0..@eight_years))
end
