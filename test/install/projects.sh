# Sourced by test/install/run: makes the projects that depend on Roost, and enters them.
# shellcheck disable=SC2154,SC2164 # That script sets $root, $work and -e.

# Usage: new_project NAME
new_project() {
  mkdir -p "$work/$1/src"
  cd "$work/$1"
  cp "$root/test/install/consumer.erl.in" src/consumer.erl
}

# Usage: new_mix_project NAME DEPENDENCIES
new_mix_project() {
  new_project "$1"
  mkdir lib
  cp "$root/test/install/restart.ex.in" lib/restart.ex
  cat >lib/consumer.ex <<ELIXIR
defmodule Consumer do
  def start(type, args) do
    {:ok, 42} = Roost.fetch(Roost.new(), :answer, fn -> {:ok, 42} end)
    path = System.get_env("KEPT_IN")
    if path, do: Restart.start(path), else: :consumer.start(type, args)
  end
end
ELIXIR
  cat >mix.exs <<ELIXIR
defmodule Consumer.MixProject do
  use Mix.Project
  def project, do: [app: :consumer, version: "1.0.0", deps: [$2]]
  def application, do: [mod: {Consumer, []}]
end
ELIXIR
}

# Usage: new_rebar3_project NAME DEPS_TERM
new_rebar3_project() {
  new_project "$1"
  cat >src/consumer.app.src <<ERLANG
{application, consumer,
 [{description, "Uses Roost"}, {vsn, "1.0.0"}, {mod, {consumer, []}},
  {applications, [kernel, stdlib, roost]}]}.
ERLANG
  cat >rebar.config <<ERLANG
$2
{relx, [{release, {consumer, "1.0.0"}, [consumer]},
        {mode, prod}, {extended_start_script, false}]}.
ERLANG
}
