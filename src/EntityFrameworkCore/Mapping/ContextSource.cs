using CdcService.Replication;
using Microsoft.EntityFrameworkCore;
using Microsoft.Extensions.DependencyInjection;

namespace CdcService.EntityFrameworkCore.Mapping;

/// <summary>Lends one of the application's contexts, however it is registered.</summary>
internal sealed class ContextSource<TContext>(IServiceProvider services)
    where TContext : DbContext
{
    public T Use<T>(Func<DbContext, T> work)
    {
        var scope = services.CreateAsyncScope();
        try
        {
            if (scope.ServiceProvider.GetService<TContext>() is { } scoped)
                return work(scoped);
            var factory = scope.ServiceProvider.GetService<IDbContextFactory<TContext>>() ?? throw new CdcException(
                CdcErrorKind.Configuration, $"{typeof(TContext).Name} is not among the host's services. Add it with AddDbContext.");
            using var made = factory.CreateDbContext();
            return work(made);
        }
        finally
        {
            // A context may depend on a service that can only be disposed asynchronously.
            scope.DisposeAsync().AsTask().GetAwaiter().GetResult();
        }
    }
}
