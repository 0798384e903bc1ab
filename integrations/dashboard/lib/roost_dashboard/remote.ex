defmodule RoostDashboard.Remote do
  @moduledoc false
  # Reads the caches of a node. That node needs neither this library nor Elixir: what runs there
  # is sent as Erlang expressions, for `:erl_eval`.

  @type reason :: :no_roost | :stopped | :timeout | :unreachable
  @type forecast :: {:ok, [{float(), float()}]} | {:error, :not_enough_data | :unsupported}
  @type reading :: %{
          name: atom(),
          disabled?: boolean(),
          stats: map(),
          forecast: forecast(),
          warmers: [:roost_warmer.status()] | :starting
        }
  @type ranked :: %{key: String.t(), score: number(), tier: atom()}

  @key_length 80

  parse = fn source ->
    {:ok, tokens, _} = source |> String.to_charlist() |> :erl_scan.string()
    {:ok, expressions} = :erl_parse.parse_exprs(tokens)
    expressions
  end

  # A cache may stop between any two calls. No public call tells a disabled cache from an empty
  # one, so this asks the native library where it would send a read.
  @read parse.("""
        case lists:keymember(roost, 1, application:loaded_applications()) of
            false -> {error, no_roost};
            true ->
                Read = fun(Name) ->
                    try
                        IsDisabled = case roost_nif:open(Name, read) of
                                         {route, disabled, _} -> true;
                                         {route, sandbox, _} -> true;
                                         _ -> false
                                     end,
                        Warmers = roost_owner:warmers(Name),
                        [\#{name => Name, 'disabled?' => IsDisabled, warmers => Warmers,
                           stats => roost:stats(Name), forecast => roost:forecast(Name)}]
                    catch error:badarg -> []
                    end
                end,
                {ok, lists:flatmap(Read, roost:caches())}
        end.
        """)

  # Cuts each key where it lives, so that a huge one never crosses the network.
  @top parse.("""
       Cut = fun Cut(Term, Depth) ->
           Items = fun Items([], _) -> [];
                       Items([Item | Rest], Left) when Left > 0 ->
                           [Cut(Item, Depth - 1) | Items(Rest, Left - 1)];
                       Items(_, _) -> ['…']
                   end,
           case erlang:external_size(Term) =< 512 of
               true -> Term;
               false when is_binary(Term) -> binary:copy(binary:part(Term, 0, 400));
               false when is_list(Term), Depth > 0 -> Items(Term, 6);
               false when is_tuple(Term), Depth > 0 -> list_to_tuple(Items(tuple_to_list(Term), 6));
               false -> '…'
           end
       end,
       try {ok, [Ranked\#{key := Cut(Key, 2)} || \#{key := Key} = Ranked <- roost:top(Name, Count)]}
       catch error:badarg -> {error, stopped}
       end.
       """)

  @doc "The stats, forecast and warmers of each named cache, in one round trip. Looks at no entry."
  @spec read(node(), timeout()) :: {:ok, [reading()]} | {:error, reason()}
  def read(node, timeout), do: eval(node, @read, [], timeout)

  @doc "The most valued keys, as short texts. Looks at every entry."
  @spec top(node(), atom(), pos_integer(), timeout()) :: {:ok, [ranked()]} | {:error, reason()}
  def top(node, name, count, timeout) do
    with {:ok, ranked} <- eval(node, @top, [Count: count, Name: name], timeout) do
      {:ok, Enum.map(ranked, &%{key: text(&1.key), score: &1.score, tier: &1[:tier]})}
    end
  end

  defp eval(node, expressions, bindings, timeout) do
    # The bindings that come back hold the closures, but no key.
    {:value, result, _} = :erpc.call(node, :erl_eval, :exprs, [expressions, bindings], timeout)
    result
  catch
    :error, {:erpc, :timeout} -> {:error, :timeout}
    :error, {:exception, _, _} -> {:error, :no_roost}
    _, _ -> {:error, :unreachable}
  end

  defp text(key) do
    text = inspect(key, limit: 40, printable_limit: @key_length, inspect_fun: &inspect_part/2)

    # By code point: one grapheme can be of any length.
    case text |> String.codepoints() |> Enum.split(@key_length) do
      {_, []} -> text
      {start, _} -> Enum.join(start) <> "…"
    end
  end

  defp inspect_part(:"…", _options), do: "…"
  defp inspect_part(term, options), do: Inspect.Opts.default_inspect_fun().(term, options)
end
