defmodule RoostDashboard.RemoteTest do
  use ExUnit.Case
  import Phoenix.ConnTest
  import Phoenix.LiveViewTest

  alias RoostDashboard.Remote

  @endpoint RoostDashboard.Test.Endpoint

  setup_all do
    unless Node.alive?() do
      {_, 0} = System.cmd("epmd", ["-daemon"])
      Application.put_env(:kernel, :inet_dist_use_interface, {127, 0, 0, 1})
      {:ok, _} = Node.start(:"roost_dashboard_#{System.pid()}@127.0.0.1")
      on_exit(&Node.stop/0)
    end

    :ok
  end

  # The peer has neither Elixir nor this library.
  setup do
    args = ~w(-kernel inet_dist_use_interface {127,0,0,1})c
    options = %{name: :peer.random_name(), host: ~c"127.0.0.1", args: args}
    {:ok, peer, node} = :peer.start(options)
    on_exit(fn -> if Process.alive?(peer), do: :peer.stop(peer) end)
    %{node: node, peer: peer}
  end

  defp start_cache(node, name) do
    true = :erpc.call(node, :code, :add_patha, [:filename.dirname(:code.which(:roost))])
    # Mix lists Elixir among Roost's applications.
    {:ok, [{:application, :roost, spec}]} = :file.consult(:code.where_is_file(~c"roost.app"))
    spec = Keyword.update!(spec, :applications, &(&1 -- [:elixir, :logger]))
    :ok = :erpc.call(node, :application, :load, [{:application, :roost, spec}])
    {:ok, _} = :erpc.call(node, :application, :ensure_all_started, [:roost])
    {:ok, _} = :erpc.call(node, :roost, :start_cache, [name, []])
  end

  test "the page shows the chosen node, with or without Roost", %{node: node} do
    # LiveDashboard itself needs Elixir there.
    true = :erpc.call(node, :code, :add_patha, [:code.lib_dir(:elixir) ++ ~c"/ebin"])
    start_supervised!({Roost, name: :nearby})
    {:ok, view, html} = live(build_conn(), "/dashboard/#{node}/roost")
    assert html =~ "Roost is not running"
    start_cache(node, :faraway)
    send(view.pid, :refresh)
    assert render(view) =~ "faraway"
    refute render(view) =~ "nearby"
  end

  test "huge keys are cut before they cross the network", %{node: node} do
    start_cache(node, :huge)
    big = String.duplicate("é", 500_000)
    keys = [big, {:page, big}, [1, 2 | big], %{a: big}, Enum.to_list(1..200_000), <<255>> <> big]
    for key <- keys, do: :ok = :erpc.call(node, :roost, :put, [:huge, key, 1])

    {{:input, before}, _} = :erlang.statistics(:io)
    assert {:ok, ranked} = Remote.top(node, :huge, 10, 5000)
    {{:input, later}, _} = :erlang.statistics(:io)
    assert later - before < 100_000

    texts = Enum.map(ranked, & &1.key)
    assert length(texts) == length(keys)
    assert Enum.all?(texts, &(String.valid?(&1) and String.length(&1) <= 81))
    assert Enum.any?(texts, &String.starts_with?(&1, ~s({:page, "éé)))
    assert "[1, 2, 3, 4, 5, 6, …]" in texts
  end

  test "a slow or lost node is an error value", %{node: node, peer: peer} do
    forms =
      for line <- ["-module(roost).", "-export([top/2]).", "top(_, _) -> timer:sleep(infinity)."] do
        {:ok, tokens, _} = :erl_scan.string(String.to_charlist(line))
        {:ok, form} = :erl_parse.parse_form(tokens)
        form
      end

    {:ok, :roost, stuck} = :compile.forms(forms)
    {:module, _} = :erpc.call(node, :code, :load_binary, [:roost, ~c"stuck", stuck])
    assert Remote.top(node, :any, 10, 50) == {:error, :timeout}

    :peer.stop(peer)
    assert Remote.read(node, 5000) == {:error, :unreachable}
  end
end
