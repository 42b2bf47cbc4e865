namespace CdcService.Replication.State;

/// <summary>What tells one pipeline's configuration from another's, when there is no state to say which is which.</summary>
/// <param name="Name">See <see cref="PipelineOptions.Name"/>.</param>
/// <param name="Tables">A hash of each pattern in <c>source.tables</c>.</param>
/// <param name="Destinations">A hash of each sink's name and destination.</param>
/// <param name="Hash">A hash of those, the publication, its filters, and each sink's tables.</param>
internal sealed record PipelineSettings(string? Name, string[] Tables, string[] Destinations, string Hash)
{
    public bool HasOtherName(PipelineSettings other) => Name is not null && other.Name is not null && Name != other.Name;

    /// <summary>Whether the two have no table and no destination in common, so that neither is an edit of the other.</summary>
    public bool SharesNothingWith(PipelineSettings other) =>
        !Tables.Intersect(other.Tables).Any() && !Destinations.Intersect(other.Destinations).Any();
}
