using System.Text.Json;
using System.Text.Json.Serialization;
using CdcService.Replication;
using Microsoft.Extensions.DependencyInjection;

namespace CdcService.Hosting;

/// <summary>Sets up the pipeline that a host runs.</summary>
public sealed class CdcBuilder
{
    private readonly IServiceCollection _services;
    private readonly List<Handler> _handlers = [];

    internal CdcBuilder(IServiceCollection services, string connection)
    {
        _services = services;
        Options = new PipelineOptions { Source = new SourceOptions { Connection = connection } };
    }

    /// <summary>The source, the state, and any other sinks.</summary>
    public PipelineOptions Options { get; }

    /// <summary>
    /// How <c>json</c> and <c>jsonb</c> columns are read into members of other types. The default takes names in any case, and
    /// enums by name.
    /// </summary>
    public JsonSerializerOptions Json { get; } = new(JsonSerializerDefaults.Web) { Converters = { new JsonStringEnumConverter() } };

    internal ChangeHub? Hub { get; private set; }

    /// <summary>
    /// Calls a handler for each change of a table, existing rows first. A change is acknowledged when its call has succeeded; one
    /// that throws is made again after a pause. After a crash a change may come twice.
    /// </summary>
    /// <param name="table">A table or a pattern, such as <c>orders</c>. </param>
    /// <param name="handler">Gets the change, and the services of a scope of its own.</param>
    /// <param name="parallelism">How many calls may run at once. One key's changes still come in order.</param>
    /// <param name="name">
    /// What the handler's checkpoint is kept under. The default is made of the name of <typeparamref name="T"/> and the table.
    /// </param>
    /// <exception cref="CdcException">Another handler has that name.</exception>
    public CdcBuilder OnChange<T>(
        string table, Func<RowChange<T>, IServiceProvider, CancellationToken, Task> handler, int parallelism = 1, string? name = null)
        where T : class
    {
        ArgumentOutOfRangeException.ThrowIfLessThan(parallelism, 1);
        var mapper = new RowMapper<T>(Json);
        name ??= DefaultName(typeof(T), table);

        // A duplicate is refused and not given a number, because a numbered handler would get another's checkpoint when a handler
        // is added or removed.
        if (_handlers.Exists(other => other.Name == name))
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"Two handlers are named \"{name}\". A checkpoint is kept by name, so pass OnChange a name for the new one.");
        }

        _handlers.Add(new Handler(name, table, parallelism, (change, services, token) => handler(Map(change), services, token)));
        return this;

        RowChange<T> Map(Change change)
        {
            try
            {
                return new RowChange<T>(change, mapper);
            }
            catch (InvalidCastException e)
            {
                var message = $"A row of {change.Table} does not fit {typeof(T).Name}. {e.Message}";
                throw new SinkException(message, e) { Position = change.Position };
            }
        }
    }

    /// <summary>Adds a <see cref="ChangeHub"/> to the services, which gets all tables' changes.</summary>
    public CdcBuilder AddSubscribers()
    {
        if (Hub is null)
        {
            Hub = new ChangeHub();
            _services.AddSingleton(Hub);
        }

        return this;
    }

    internal PipelineOptions Build(IServiceProvider services)
    {
        var options = Options;
        foreach (var handler in _handlers)
            options = options.With(Register(handler, services));
        return Hub is null ? options : options.With(Hub.Register());
    }

    private static string DefaultName(Type type, string table)
    {
        var characters = $"{type.Name}.{table}"
            .Select(c => char.IsLetterOrDigit(c) || c == '.' ? c : '_')
            .Take(60);
        return string.Concat(characters);
    }

    private static SinkRegistration Register(Handler handler, IServiceProvider services)
    {
        var sink = new HandlerSink(HandleInScopeAsync, handler.Lanes);
        return new SinkRegistration(handler.Name, _ => new ValueTask<ISink>(sink))
        {
            Tables = [handler.Table],
            Unchanged = UnchangedValues.Fetch,
        };

        async Task HandleInScopeAsync(Change change, CancellationToken token)
        {
            await using var scope = services.CreateAsyncScope();
            await handler.Handle(change, scope.ServiceProvider, token);
        }
    }

    private sealed record Handler(string Name, string Table, int Lanes, Func<Change, IServiceProvider, CancellationToken, Task> Handle);
}
