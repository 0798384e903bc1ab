[
  inputs: [
    "{mix,.formatter}.exs",
    "{lib,demo,test,scripts}/**/*.{ex,exs}",
    "bench/*.exs",
    "bench/{lib,test}/**/*.{ex,exs}"
  ]
]
