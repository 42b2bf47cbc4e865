using CdcService.Hosting.Mapping;
using CdcService.Replication;
using Microsoft.Extensions.DependencyInjection;

namespace CdcService.Hosting;

/// <summary>A handler with its table and its mapping.</summary>
internal sealed record Handler<T>(
    string Name, string Table, int Lanes, RowMapper<T> Mapper, Func<RowChange<T>, IServiceProvider, CancellationToken, Task> Handle)
    where T : class
{
    public SinkRegistration Register(IServiceProvider services, HandlerMetrics metrics)
    {
        var sink = new HandlerSink(HandleInScopeAsync, Lanes);
        return new SinkRegistration(Name, _ => new ValueTask<ISink>(sink))
        {
            Tables = [Table],
            Unchanged = UnchangedValues.Fetch,
            RequireFit = (tables, warnings) => Mapper.Layout.RequireFit(typeof(T).Name, tables, warnings),
        };

        async Task HandleInScopeAsync(Change change, CancellationToken token)
        {
            if (Map(change) is not { } mapped)
                return;
            await using var scope = services.CreateAsyncScope();
            await metrics.MeasureAsync(Name, () => Handle(mapped, scope.ServiceProvider, token));
        }
    }

    private RowChange<T>? Map(Change change)
    {
        try
        {
            return Mapper.Takes(change) ? new RowChange<T>(change, Mapper) : null;
        }
        catch (InvalidCastException e)
        {
            var message = $"A row of {change.Table} does not fit {typeof(T).Name}. {e.Message}";
            throw new SinkException(message, e) { Position = change.Position };
        }
    }
}
