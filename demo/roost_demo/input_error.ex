defmodule RoostDemo.InputError do
  @moduledoc false
  # A fault in the arguments or the trace, shown without a stack trace.
  defexception [:message]
end
