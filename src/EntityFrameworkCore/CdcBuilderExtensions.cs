using CdcService.EntityFrameworkCore.Mapping;
using CdcService.Hosting;
using CdcService.Replication;
using CdcService.Replication.Primitives;
using Microsoft.EntityFrameworkCore;

namespace CdcService.EntityFrameworkCore;

/// <summary>Adds handlers whose rows are mapped by an EF Core model.</summary>
public static class CdcBuilderExtensions
{
    /// <summary>
    /// Like <see cref="CdcBuilder.OnChange"/>, with the table, the columns and the value converters that the model has for an entity.
    /// The handler gets untracked entities, whose navigations are not loaded.
    /// </summary>
    /// <typeparam name="TContext">A context that is in the host's services.</typeparam>
    /// <typeparam name="TEntity">An entity of its model that lies in one table.</typeparam>
    /// <param name="cdc">The pipeline.</param>
    /// <param name="handler">Gets the change, and the services of a scope of its own.</param>
    /// <param name="parallelism">How many calls may run at once. One key's changes still come in order.</param>
    /// <param name="name">What the handler's checkpoint is kept under. The default is made of the entity's name and its table.</param>
    /// <param name="without">
    /// The members to leave unset, such as <c>Version</c> or <c>Address.City</c>. A member whose value is not in the table's changes
    /// is an error at the start, unless it is listed here.
    /// </param>
    public static CdcBuilder OnEntityChange<TContext, TEntity>(
        this CdcBuilder cdc,
        Func<RowChange<TEntity>, IServiceProvider, CancellationToken, Task> handler,
        int parallelism = 1,
        string? name = null,
        IReadOnlyList<string>? without = null)
        where TContext : DbContext
        where TEntity : class
    {
        ArgumentOutOfRangeException.ThrowIfLessThan(parallelism, 1);
        return cdc.Add(services =>
        {
            var contexts = new ContextSource<TContext>(services);
            var entity = contexts.Use(context => context.Model).FindEntityType(typeof(TEntity)) ?? throw new CdcException(
                CdcErrorKind.Configuration,
                $"{typeof(TEntity).Name} is not an entity of {typeof(TContext).Name}. Add it to the model, or use OnChange.");
            var mapper = new EntityMapper<TEntity>(entity, without ?? [], new ProviderValues(contexts.Use));

            var schema = entity.GetSchema();
            var table = entity.GetTableName()!;
            var pattern = Sql.Identifier(schema ?? "public", table);
            var defaultName = CdcBuilder.DefaultName(typeof(TEntity), schema is null ? table : $"{schema}.{table}");
            return new Handler<TEntity>(name ?? defaultName, pattern, parallelism, mapper, handler);
        });
    }
}
