[
  inputs: ["{mix,.formatter}.exs", "{lib,test}/**/*.{ex,exs}"],
  locals_without_parens: [
    attr: 2,
    attr: 3,
    live_dashboard: 2,
    pipe_through: 1,
    plug: 1,
    plug: 2,
    socket: 3
  ]
]
