using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>Reads the entries of <c>documents</c>.</summary>
internal static class DocumentConfig
{
    public static DocumentNode Read(ConfigSection section)
    {
        var name = section.RequiredText(
            "name",
            "The name of a [joined document](documents.md). Under include, it is the name of the field that holds the joined rows.",
            "catalog");
        return new DocumentNode(name, section.RequiredText("table", "The table that the rows come from.", "products"))
        {
            Columns = section.List("columns", "The columns to put in the document. The default is all columns."),
            Where = section.Text("where", "An SQL condition that the rows must meet."),
            OrderBy = section.Text("orderBy", "Under include, the order of the joined rows, in SQL."),
            Limit = section.Number("limit", "Under include, the maximum number of joined rows.", least: 1),
            On = section.Map(
                "on",
                "Under include, the join: each column of this table, with the parent's column that it equals. "
                + "You need it unless exactly one foreign key joins the two tables."),
            Through = section.Text("through", "Under include, the junction table of a many-to-many join."),
            ThroughOn = section.Map("throughOn", "The join from the junction table to the parent, in the same form as `on`."),
            Include = [.. section.SectionsLikeThis(
                "include", "The tables to join to this table. Each entry takes the same settings as a document.").Select(Read)],
        };
    }
}
