[
  locals_without_parens: [live_dashboard: 2],
  inputs: [
    "{mix,.formatter}.exs",
    "{lib,demo,test}/**/*.{ex,exs}",
    "{.ci,bench}/*.exs",
    "integrations/*/*.exs",
    "integrations/*/{lib,test,config}/**/*.{ex,exs}",
    "bench/{lib,test}/**/*.{ex,exs}"
  ],
  subdirectories: ["examples/*"]
]
