using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>Reads the entries of <c>documents</c>.</summary>
internal static class DocumentConfig
{
    public static DocumentNode Read(ConfigSection section)
    {
        var name = section.RequiredText("name", "The [document's](documents.md) name, or the member's.", "catalog");
        return new DocumentNode(name, section.RequiredText("table", "The table that its rows come from.", "products"))
        {
            Columns = section.List("columns", "The columns to show. The default is all."),
            Where = section.Text("where", "A condition on its rows, in SQL."),
            OrderBy = section.Text("orderBy", "A member's order, in SQL."),
            Limit = section.Number("limit", "The most rows that a member has.", least: 1),
            On = section.Map("on", "A member's join, if no single foreign key gives it: its columns, each with the parent's."),
            Through = section.Text("through", "A junction table between a member and its parent."),
            ThroughOn = section.Map("throughOn", "The junction table's join, likewise."),
            Include = [.. section.SectionsLikeThis("include", "The members, each with these same settings.").Select(Read)],
        };
    }
}
