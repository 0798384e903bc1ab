defmodule Roost.SandboxTest do
  use Roost.Case, async: true
  doctest Roost.Sandbox
end
