Ecto.Adapters.SQL.Sandbox.mode(Shop.Repo, :manual)
ExUnit.start(assert_receive_timeout: 5_000)
