defmodule Roost.Nebulex.Options do
  @moduledoc false
  # The local adapter's options, in Roost's terms. Those that only tune ETS or its generations are
  # ignored.

  @roost_keys [:max_entries, :max_bytes, :idle_ttl, :policy, :history, :zero_copy]

  @cache NimbleOptions.new!(
           max_size: [type: {:or, [:pos_integer, nil]}],
           allocated_memory: [type: {:or, [:pos_integer, nil]}],
           gc_interval: [type: {:or, [:pos_integer, nil]}],
           stats: [type: :boolean],
           backend_type: [type: {:in, [:set, :ordered_set]}],
           roost: [type: :keyword_list, keys: Enum.map(@roost_keys, &{&1, [type: :any]})]
         )

  @transaction NimbleOptions.new!(
                 keys: [type: {:list, :any}, default: []],
                 retries: [type: :timeout, default: 3],
                 retry_interval: [type: {:or, [:non_neg_integer, {:fun, 1}]}, default: 10]
               )

  @spec for_roost(keyword) :: keyword
  def for_roost(opts) do
    opts = validate(opts, @cache)

    # The local adapter drops an unused entry with its generation, after at most two intervals.
    [
      max_entries: opts[:max_size],
      max_bytes: opts[:allocated_memory],
      idle_ttl: opts[:gc_interval] && 2 * opts[:gc_interval]
    ]
    |> Enum.filter(&elem(&1, 1))
    |> Keyword.merge(Keyword.get(opts, :roost, []))
  end

  @spec for_transaction(keyword) :: keyword
  def for_transaction(opts), do: validate(opts, @transaction)

  defp validate(opts, known),
    do: opts |> Keyword.take(Keyword.keys(known.schema)) |> NimbleOptions.validate!(known)
end
