using System.Runtime.ExceptionServices;

namespace CdcService.Replication.Primitives;

internal static class TaskGroup
{
    /// <summary>Runs all the tasks at once until each has ended. If one fails, the others are cancelled.</summary>
    public static async Task AllAsync(Func<CancellationToken, Task>[] tasks, CancellationToken cancellationToken)
    {
        var options = new ParallelOptions { MaxDegreeOfParallelism = tasks.Length, CancellationToken = cancellationToken };
        await Parallel.ForEachAsync(tasks, options, (task, token) => new ValueTask(task(token)));
    }

    /// <summary>
    /// Runs <paramref name="main"/> with companions beside it. When it ends, or any of them fails, all are cancelled and
    /// awaited, and the first failure is thrown.
    /// </summary>
    public static async Task RunAsync(
        Func<CancellationToken, Task> main,
        IEnumerable<Func<CancellationToken, Task>> companions,
        CancellationToken cancellationToken)
    {
        using var group = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        Exception? first = null;
        var mainTask = RunOneAsync(main, endsGroup: true);
        var companionTasks = companions.Select(companion => RunOneAsync(companion, endsGroup: false));
        await Task.WhenAll(companionTasks.Append(mainTask));
        cancellationToken.ThrowIfCancellationRequested();
        if (first is not null)
            ExceptionDispatchInfo.Throw(first);

        async Task RunOneAsync(Func<CancellationToken, Task> work, bool endsGroup)
        {
            try
            {
                await Task.Run(() => work(group.Token), CancellationToken.None);
            }
            catch (Exception e)
            {
                if (!group.IsCancellationRequested)
                    Interlocked.CompareExchange(ref first, e, null);
                endsGroup = true;
            }

            if (endsGroup)
                await group.CancelAsync();
        }
    }
}
