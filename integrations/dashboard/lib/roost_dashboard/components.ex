defmodule RoostDashboard.Components do
  @moduledoc false
  # The charts are SVG without scripts or inline styles, so that any content security policy
  # that lets LiveDashboard run lets them show.
  use Phoenix.Component

  alias RoostDashboard.Remote

  attr(:cache, :map, required: true)
  attr(:keys?, :boolean, required: true)

  @doc "One cache's card."
  @spec cache(map()) :: Phoenix.LiveView.Rendered.t()
  def cache(%{cache: %{history: _}} = assigns) do
    ~H"""
    <section class="mb-4" data-cache={@cache.name}>
      <h5 class="card-title">{inspect(@cache.name)}</h5>
      <div class="card"><div class="card-body"><div class="row">
        <div class="col-lg-4">
          <h6>Recent hit ratio</h6>
          <p>
            <strong class="h3" data-part="hit-ratio">{hit_ratio(@cache.stats)}</strong>
            <small class="text-muted">{percent(@cache.stats.hit_ratio)} since the start</small>
          </p>
          <.fill
            label="Entries"
            used={@cache.stats.entries}
            bound={@cache.stats.max_entries}
            format={&count/1}
          />
          <.fill
            label="Memory"
            used={held(@cache.stats)}
            bound={@cache.stats.max_bytes}
            format={&bytes/1}
          />
        </div>
        <div class="col-lg-4">
          <.rate label="Loads" stat={:loads} points={@cache.history.points} color="#2b6cb0" />
          <.rate
            label="Evictions"
            stat={:evictions}
            points={@cache.history.points}
            color="#c05621"
          />
        </div>
        <div class="col-lg-4" data-part="forecast">
          <h6>Would more memory help?</h6>
          <p class="small mb-1">{verdict(@cache.forecast, @cache.stats)}</p>
          <.forecast :if={match?({:ok, _}, @cache.forecast)} ratios={elem(@cache.forecast, 1)} />
        </div>
        <div :if={@cache.warmers != []} class="col-12 mt-2" data-part="warmers">
          <h6>Warmers</h6>
          <.warmers warmers={@cache.warmers} />
        </div>
        <div :if={@keys?} class="col-12 mt-2" data-part="top">
          <h6>Top keys</h6>
          <p :if={!@cache.small?} class="small text-muted">
            <button
              class="btn btn-sm btn-primary mr-2"
              phx-click="rank"
              phx-value-cache={@cache.name}
              phx-disable-with="Ranking…"
            >Rank keys</button>
            This looks at all {count(@cache.stats.entries)} entries, so it runs only when you ask.
          </p>
          <.top :if={@cache.top} top={@cache.top} dated?={!@cache.small?} />
        </div>
      </div></div></div>
    </section>
    """
  end

  def cache(assigns) do
    ~H"""
    <section class="mb-4" data-cache={@cache.name}>
      <h5 class="card-title">{inspect(@cache.name)}</h5>
      <div :if={@cache[:disabled?]} class="alert alert-warning" data-part="disabled">
        This cache is disabled: it stores nothing, and every fetch runs its loader.
        It was started with <code>enabled: false</code>, or as a sandbox for tests.
      </div>
      <div :if={!@cache[:disabled?]} class="alert alert-secondary">{problem(:stopped)}</div>
    </section>
    """
  end

  @doc "Says why something could not be read."
  @spec problem(Remote.reason()) :: String.t()
  def problem(:no_roost), do: "Roost is not running on this node."
  def problem(:stopped), do: "This cache has stopped."
  def problem(:timeout), do: "The node did not answer in time. What is shown may be old."
  def problem(:unreachable), do: "The node can't be reached. What is shown may be old."

  @doc "Answers whether more memory would help. A gain of under two points counts as none."
  @spec verdict(Remote.forecast(), map()) :: String.t()
  def verdict({:ok, ratios}, _stats) do
    %{0.5 => half, 1.0 => now, 2.0 => twice, 4.0 => fourfold} = Map.new(ratios)
    change = &"would take the hit ratio from #{percent(now)} to #{percent(&1)}."

    cond do
      twice - now >= 0.02 -> "Yes. Twice the size #{change.(twice)}"
      fourfold - now >= 0.02 -> "Only a lot more. Four times the size #{change.(fourfold)}"
      now - half < 0.02 -> "No, and less would do. Half the size #{change.(half)}"
      true -> "No. Four times the size #{change.(fourfold)}"
    end
  end

  def verdict({:error, _}, %{evictions: 0}), do: "Not so far: nothing has been evicted."
  def verdict({:error, :unsupported}, _), do: "Only the adaptive policy makes a forecast."
  def verdict({:error, _}, _), do: "Too early to say: the cache has to evict for a while."

  defp fill(assigns) do
    ~H"""
    <div class="mb-3" data-part={String.downcase(@label)}>
      <div class="d-flex justify-content-between small">
        <span>{@label}</span>
        <span :if={@bound == :infinity}>{@format.(@used)}, no bound</span>
        <span :if={@bound != :infinity}>{@format.(@used)} of {@format.(@bound)}</span>
      </div>
      <svg :if={@bound != :infinity} class="d-block" width="100%" height="8" aria-hidden="true">
        <rect width="100%" height="8" rx="4" fill="#e2e8f0" />
        <rect width={percent(min(@used / max(@bound, 1), 1))} height="8" rx="4" fill="#2b6cb0" />
      </svg>
    </div>
    """
  end

  defp rate(%{points: []} = assigns) do
    ~H"""
    <h6>{@label}</h6>
    <p class="small text-muted">Shown from the next refresh on.</p>
    """
  end

  defp rate(%{points: [newest | _] = points, stat: stat} = assigns) do
    oldest = List.last(points)
    span = newest.at - oldest.from
    peak = points |> Enum.map(& &1[stat]) |> Enum.max()
    x = &Float.round(296 - 292 * (newest.at - &1.at) / max(span, 1), 1)
    y = &Float.round(44 - 40 * &1[stat] / if(peak > 0, do: peak, else: 1), 1)
    # The oldest rate is drawn over its whole interval, so that a single one makes a line.
    line = Enum.map_join(points ++ [%{oldest | at: oldest.from}], " ", &"#{x.(&1)},#{y.(&1)}")

    assigns =
      assign(assigns, now: newest[stat], peak: peak, span: span, line: line, y: y.(newest))

    ~H"""
    <div class="mb-2" data-part={@stat}>
      <h6 class="d-flex justify-content-between mb-1">{@label} <span>{per_second(@now)}</span></h6>
      <svg
        viewBox="0 0 300 62"
        width="100%"
        role="img"
        aria-label={"#{@label} per second over time"}
      >
        <line x1="4" x2="296" y1="44" y2="44" stroke="#cbd5e0" />
        <polyline points={@line} fill="none" stroke={@color} stroke-width="2" />
        <circle cx="296" cy={@y} r="3" fill={@color} />
        <g font-size="10" fill="#6c757d">
          <text x="4" y="57">{seconds(@span)} ago</text>
          <text x="296" y="57" text-anchor="end">peak {per_second(@peak)}</text>
        </g>
      </svg>
    </div>
    """
  end

  defp forecast(assigns) do
    ~H"""
    <svg
      viewBox="0 0 300 115"
      width="100%"
      role="img"
      aria-label="Hit ratio to expect at each size"
      font-size="11"
      text-anchor="middle"
    >
      <g
        :for={{{size, ratio}, index} <- Enum.with_index(@ratios)}
        transform={"translate(#{index * 75})"}
      >
        <rect
          x="12"
          width="51"
          y={98 - round(ratio * 82)}
          height={round(ratio * 82)}
          fill={if size == 1, do: "#2b6cb0", else: "#a3c4e8"}
        />
        <text x="37" y={94 - round(ratio * 82)}>{percent(ratio)}</text>
        <text x="37" y="111" fill="#6c757d">{size(size)}</text>
      </g>
    </svg>
    """
  end

  defp warmers(%{warmers: :starting} = assigns) do
    ~H"""
    <p class="small text-muted">The cache is still starting, or is shutting down.</p>
    """
  end

  defp warmers(assigns) do
    ~H"""
    <table class="table table-sm small mb-0">
      <tr><th>Function</th><th>Last run</th><th>Duration</th><th>Result</th></tr>
      <tr :for={warmer <- @warmers} data-part="warmer">
        <td class="text-break">
          <span class="text-monospace">{function(warmer.function)}</span>
          <span :if={warmer.is_running} class="badge badge-info">running</span>
        </td>
        <.last_run last={warmer.last} />
      </tr>
    </table>
    """
  end

  defp last_run(%{last: :none} = assigns) do
    ~H"""
    <td colspan="3" class="text-muted">No run has ended yet.</td>
    """
  end

  defp last_run(assigns) do
    ~H"""
    <td class="text-nowrap">{time(@last.started_at)}</td>
    <td class="text-nowrap">{count(@last.duration)} ms</td>
    <td :if={@last.failure == :none}>OK</td>
    <td :if={@last.failure != :none} class="text-danger text-break">Failed: it {@last.failure}</td>
    """
  end

  defp top(%{top: {:error, _}} = assigns) do
    ~H"""
    <p class="small text-muted">{problem(elem(@top, 1))}</p>
    """
  end

  defp top(%{top: {:ok, keys, at}} = assigns) do
    assigns = assign(assigns, keys: keys, at: at)

    ~H"""
    <p :if={@keys == []} class="small text-muted">The cache is empty.</p>
    <table :if={@keys != []} class="table table-sm small mb-0">
      <tr><th>Key</th><th class="text-right">Score</th></tr>
      <tr :for={ranked <- @keys}>
        <td class="text-monospace text-break" data-part="key">{ranked.key}</td>
        <td class="text-right text-nowrap">{ranked.tier} {score(ranked.score)}</td>
      </tr>
    </table>
    <p :if={@keys != []} class="small mt-2 mb-0" data-part="score">
      Score is how much the eviction policy values a key, and compares only within one cache.
      Under <code>adaptive</code> it grows with the hits that the key is expected to earn.
      Under <code>lru</code> it rises with the time of the last use.
      Under <code>lfu</code> it counts uses, and under <code>two_tier</code> reads.
    </p>
    <small :if={@dated?} class="text-muted">As of {Calendar.strftime(@at, "%H:%M:%S")} UTC</small>
    """
  end

  defp function({module, name, arity}), do: Exception.format_mfa(module, name, arity)

  defp time(unix_millis) do
    unix_millis |> DateTime.from_unix!(:millisecond) |> Calendar.strftime("%Y-%m-%d %H:%M:%S UTC")
  end

  defp held(stats), do: stats.bytes + stats.zero_copy_bytes

  defp hit_ratio(%{hits: 0, misses: 0}), do: "No reads"
  defp hit_ratio(stats), do: percent(stats.recent_hit_ratio)

  defp size(size) when size == 1, do: "now"
  defp size(size) when size < 1, do: "half"
  defp size(size), do: "#{round(size)}×"

  defp score(score) when is_integer(score), do: count(score)
  defp score(score), do: :erlang.float_to_binary(score, decimals: 3)

  defp seconds(millis) when millis < 1000, do: decimal(millis / 1000) <> " s"
  defp seconds(millis), do: "#{round(millis / 1000)} s"

  defp per_second(rate) when rate < 10, do: decimal(rate) <> "/s"
  defp per_second(rate), do: count(round(rate)) <> "/s"

  defp percent(ratio), do: decimal(ratio * 100) <> "%"
  defp decimal(number), do: :erlang.float_to_binary(number / 1, decimals: 1)
  defp count(count), do: String.replace(Integer.to_string(count), ~r/\B(?=(\d{3})+$)/, ",")

  defp bytes(bytes) when bytes < 1024, do: "#{bytes} B"
  defp bytes(bytes), do: scale(bytes / 1024, ~w(KiB MiB GiB TiB))

  defp scale(size, [unit | larger]) when size < 1024 or larger == [],
    do: "#{decimal(size)} #{unit}"

  defp scale(size, [_ | larger]), do: scale(size / 1024, larger)
end
