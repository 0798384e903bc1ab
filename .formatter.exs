[
  inputs: [
    "{mix,.formatter}.exs",
    "{lib,demo,test}/**/*.{ex,exs}",
    "{.ci,bench}/*.exs",
    "bench/{lib,test}/**/*.{ex,exs}"
  ]
]
