using System.Text.Json;
using System.Text.Json.Serialization;
using CdcService.Hosting.Mapping;
using CdcService.Replication;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Logging;

namespace CdcService.Hosting;

/// <summary>Sets up the pipeline that a host runs.</summary>
public sealed class CdcBuilder
{
    private readonly IServiceCollection _services;
    private readonly List<Func<IServiceProvider, HandlerMetrics, SinkRegistration>> _handlers = [];
    private readonly HashSet<string> _names = [];
    private bool _waitsUntilVisible;

    internal CdcBuilder(IServiceCollection services, string connection)
    {
        _services = services;
        Options = new PipelineOptions { Source = new SourceOptions { Connection = connection } };
    }

    /// <summary>
    /// The source, the state, and any other sinks. Unless <see cref="SourceOptions.Tables"/> is set, a new pipeline publishes the
    /// tables of its handlers, and also <c>public.*</c> if it has subscribers or other sinks.
    /// </summary>
    public PipelineOptions Options { get; }

    /// <summary>
    /// How <c>json</c> and <c>jsonb</c> columns are read into members of other types. The default takes enums by name. Members
    /// match whatever their case and underscores.
    /// </summary>
    public JsonSerializerOptions Json { get; } = new(JsonSerializerDefaults.Web) { Converters = { new JsonStringEnumConverter() } };

    internal ChangeHub? Hub { get; private set; }

    /// <summary>Null until the host has asked for its hosted services.</summary>
    internal PipelineRunner? Runner { get; private set; }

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
        var isPattern = table.Contains('*') || table.StartsWith('/');
        var mapper = new ClassMapper<T>(new ValueMapper(Json), isPattern);
        name ??= DefaultName(typeof(T), table);

        // A duplicate is refused and not given a number, because a numbered handler would get another's checkpoint when a handler
        // is added or removed.
        if (!_names.Add(name))
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"Two handlers are named \"{name}\". A checkpoint is kept by name, so pass OnChange a name for the new one.");
        }

        return Add(_ => new Handler<T>(name, table, parallelism, mapper, handler));
    }

    /// <summary>
    /// Has all handlers and subscribers get a change only once queries on the source see it. Ask for this if one of them evicts from
    /// a cache, or queries the source. See <see cref="SinkRegistration.WaitsUntilVisible"/>.
    /// </summary>
    public CdcBuilder WaitUntilVisible()
    {
        _waitsUntilVisible = true;
        return this;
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

    /// <summary>Adds a handler that is made when the host starts, and so can use its services.</summary>
    internal CdcBuilder Add<T>(Func<IServiceProvider, Handler<T>> make)
        where T : class
    {
        _handlers.Add((services, metrics) => make(services).Register(services, metrics));
        return this;
    }

    internal PipelineRunner Build(IServiceProvider services)
    {
        var metrics = new HandlerMetrics(Options.Source.Slot);
        var own = _handlers.ConvertAll(register => register(services, metrics));
        if (Hub is not null)
            own.Add(Hub.Register());
        own.ForEach(sink => sink.WaitsUntilVisible = _waitsUntilVisible);
        if (ReferenceEquals(Options.Source.Tables, SourceOptions.DefaultTables))
            Options.Source.NeededTables = NeededBy(own);

        var options = own.Aggregate(Options, (others, sink) => others.With(sink));
        var logger = services.GetService<ILoggerFactory>()?.CreateLogger("CdcService");
        Runner = new PipelineRunner(new Pipeline(options, logger), Hub, metrics);
        return Runner;
    }

    internal static string DefaultName(Type type, string table)
    {
        var characters = $"{type.Name}.{table}"
            .Select(c => char.IsLetterOrDigit(c) || c == '.' ? c : '_')
            .Take(60);
        return string.Concat(characters);
    }

    private string[] NeededBy(List<SinkRegistration> own)
    {
        // Another sink's patterns choose among the published tables, so they must not add to them.
        var forOthers = Options.Sinks.Count > 0 ? SourceOptions.DefaultTables : [];
        var filtered = Options.Source.Filters.SelectMany(filter => filter.Tables).Where(pattern => !pattern.StartsWith('!'));
        var patterns = own.SelectMany(sink => sink.Tables ?? SourceOptions.DefaultTables);
        return [.. patterns.Union(forOthers).Union(filtered)];
    }
}
