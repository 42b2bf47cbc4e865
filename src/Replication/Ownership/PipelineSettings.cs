using System.Security.Cryptography;
using System.Text;

namespace CdcService.Replication;

/// <summary>What tells one pipeline's configuration from another's, when there is no state to say which is which.</summary>
/// <param name="Name">See <see cref="PipelineOptions.Name"/>.</param>
/// <param name="Tables">A hash of each pattern in <c>source.tables</c>.</param>
/// <param name="Destinations">A hash of each sink's name and destination.</param>
/// <param name="Hash">A hash of those, the publication, its filters, and each sink's tables.</param>
internal sealed record PipelineSettings(string? Name, string[] Tables, string[] Destinations, string Hash)
{
    public static PipelineSettings Of(PipelineOptions options)
    {
        var source = options.Source;
        string[] tables = [.. source.Tables.Select(pattern => HashOf(pattern)).Order(StringComparer.Ordinal)];
        string[] destinations = [.. options.Sinks.Select(sink => HashOf(sink.Name, sink.Destination)).Order(StringComparer.Ordinal)];
        var filters = source.Filters.Select(filter => HashOf([.. filter.Tables, filter.Sql]));
        var routes = options.Sinks.Select(sink => HashOf([sink.Name, .. sink.Tables ?? []]));
        var hash = HashOf([options.Name ?? "", source.Publication, .. tables, .. destinations, .. filters.Concat(routes).Order(StringComparer.Ordinal)]);
        return new PipelineSettings(options.Name, tables, destinations, hash);
    }

    /// <summary>Twelve hex digits.</summary>
    public static string HashOf(params string[] texts) => Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes(string.Join('\0', texts))), 0, 6);

    public bool HasOtherName(PipelineSettings other) => Name is not null && other.Name is not null && Name != other.Name;

    /// <summary>With no table and no destination in common, one is not an edit of the other.</summary>
    public bool SharesNothingWith(PipelineSettings other) => !Tables.Intersect(other.Tables).Any() && !Destinations.Intersect(other.Destinations).Any();
}
