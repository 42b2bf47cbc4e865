using CdcService.Replication.Events;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class TableNameTests
{
    [Fact]
    public void Every_name_reads_back_from_its_quoted_form()
    {
        string[] parts = ["a", "\"", ".", "\"a", "a\"", "\".\"", "\"\"."];

        var names = parts.SelectMany(schema => parts.Select(table => new TableName(schema, table)));

        Assert.All(names, name => Assert.Equal(name, TableName.Parse(name.Quoted())));
    }
}
