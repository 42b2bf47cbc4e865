using System.Diagnostics;
using System.Runtime.CompilerServices;

namespace CdcService.Support;

/// <summary>Waits for a condition, with a deadline.</summary>
public static class Wait
{
    public static readonly TimeSpan Deadline = TimeSpan.FromSeconds(90);

    public static Task Until(Func<bool> condition, [CallerArgumentExpression(nameof(condition))] string what = "") =>
        Until(() => Task.FromResult(condition()), what);

    public static async Task Until(
        Func<Task<bool>> condition,
        [CallerArgumentExpression(nameof(condition))] string what = "",
        TimeSpan? deadline = null)
    {
        var clock = Stopwatch.StartNew();
        while (!await condition())
        {
            if (clock.Elapsed > (deadline ?? Deadline))
                throw new TimeoutException($"Gave up waiting for: {what}");
            var pause = (int)Math.Clamp(clock.ElapsedMilliseconds / 8, 20, 200);
            await Task.Delay(pause);
        }
    }

    public static Task InTime(this Task task) => task.WaitAsync(Deadline);

    public static Task<T> InTime<T>(this Task<T> task) => task.WaitAsync(Deadline);
}
