using System.Text.Json.Nodes;
using CdcService.EntityFrameworkCore.Auditing;
using CdcService.Replication;
using Microsoft.AspNetCore.Http;
using Microsoft.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore.Diagnostics;
using Microsoft.EntityFrameworkCore.Infrastructure;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.DependencyInjection.Extensions;

namespace CdcService.EntityFrameworkCore;

/// <summary>Gives each change that EF Core makes an <see cref="AuditContext"/>.</summary>
public static class AuditContextExtensions
{
    private static readonly AuditContext WithoutServices = new(new HttpContextAccessor(), []);

    /// <summary>
    /// Adds the request's user, endpoint and trace to each transaction in which <typeparamref name="TContext"/> writes, whether the
    /// context is scoped, pooled or made by a factory.
    /// </summary>
    /// <param name="services">The application's services.</param>
    /// <param name="describe">
    /// Adds, changes or removes members, for all audited contexts. It runs before each statement of a request that may write, so it
    /// must be quick and must not query the database. If it throws, the statement is not sent.
    /// </param>
    /// <exception cref="CdcException">The context takes no options from the services.</exception>
    public static IServiceCollection AddAuditContext<TContext>(
        this IServiceCollection services, Action<HttpContext, JsonObject>? describe = null)
        where TContext : DbContext
    {
        var takesOptions = typeof(TContext).GetConstructors()
            .SelectMany(constructor => constructor.GetParameters())
            .Any(parameter => parameter.ParameterType.IsAssignableTo(typeof(DbContextOptions)));
        if (!takesOptions)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"{typeof(TContext).Name} has no constructor that takes DbContextOptions, so its changes would get no context. "
                + "Add one, and name the class itself and not a base class. "
                + "Or call UseAuditContext in OnConfiguring, and AddHttpContextAccessor on the services.");
        }

        services.AddHttpContextAccessor();
        if (describe is not null)
            services.AddSingleton(new Describer(describe));
        services.TryAddSingleton(provider => new AuditContext(
            provider.GetRequiredService<IHttpContextAccessor>(),
            provider.GetServices<Describer>().Select(describer => describer.Describe)));
        return services.ConfigureDbContext<TContext>((provider, options) => Use(options, provider.GetRequiredService<AuditContext>()));
    }

    /// <summary>
    /// Does what <see cref="AddAuditContext"/> does, for options that are built by hand. A request's user is known only if the
    /// application has called <c>AddHttpContextAccessor</c>.
    /// </summary>
    public static TBuilder UseAuditContext<TBuilder>(this TBuilder options)
        where TBuilder : DbContextOptionsBuilder
    {
        Use(options, WithoutServices);
        return options;
    }

    private static void Use(DbContextOptionsBuilder options, AuditContext context)
    {
        var interceptors = options.Options.FindExtension<CoreOptionsExtension>()?.Interceptors;
        if (interceptors?.OfType<ContextInterceptor>().Any() == true)
            return;
        options.AddInterceptors(new ContextInterceptor(context), new HistoryInterceptor());

        // The statement that sets the context is such a result set.
        options.ConfigureWarnings(warnings => warnings.Ignore(RelationalEventId.UnexpectedTrailingResultSetWhenSaving));
    }

    private sealed record Describer(Action<HttpContext, JsonObject> Describe);
}
