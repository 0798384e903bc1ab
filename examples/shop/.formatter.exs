# Not `import_deps`, so that the format can be checked without the dependencies.
[
  inputs: ["{mix,.formatter}.exs", "{config,lib,priv,test}/**/*.{ex,exs}"],
  locals_without_parens:
    [add: :*, create: :*, delete: :*, field: :*, live: :*] ++
      [pipe_through: :*, plug: :*, post: :*, socket: :*]
]
