defmodule Roost.SuspendTest do
  use Roost.Case, async: true

  # A library that moves the wall clock by the seconds in a file, under a still monotonic one.
  @shifter """
  #define _GNU_SOURCE
  #include <dlfcn.h>
  #include <stdlib.h>
  #include <sys/stat.h>
  #include <time.h>

  int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    int result = real(clock, time);
    struct stat shift;
    int is_wall = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
    if (is_wall && stat(getenv("SHIFT"), &shift) == 0) time->tv_sec += shift.st_size - 100000;
    return result;
  }
  """

  @tag skip: :os.type() != {:unix, :linux} or System.find_executable("cc") == nil
  test "lifetimes go on while the machine sleeps, and setting the clock back has no effect" do
    [source, library, shift] =
      for name <- ~w(a.c a.so shift), do: Path.join(temporary_folder(), name)

    File.write!(source, @shifter)
    {_, 0} = System.cmd("cc", ["-shared", "-fPIC", "-o", library, source, "-ldl"])

    in_new_vm([shell: "export LD_PRELOAD=#{library} SHIFT=#{shift}"], fn ->
      set_hours = fn hours ->
        File.write!(shift <> ".new", bytes(100_000 + hours * 3600))
        File.rename!(shift <> ".new", shift)
      end

      cache = Roost.new()
      Roost.put(cache, :token, 1, ttl: :timer.hours(1))
      Roost.put(cache, :session, 1, ttl: :timer.hours(5))
      set_hours.(2)
      assert {Roost.get(cache, :token), Roost.get(cache, :session)} == {nil, 1}

      set_hours.(-20)
      assert {:ok, left} = Roost.ttl(cache, :session)
      assert left in :timer.minutes(170)..(:timer.hours(3) + 20)
      assert Roost.get(cache, :token) == nil
    end)
  end
end
