using CdcService.Replication.Copying;

namespace CdcService.Replication.Joins;

/// <summary>Collects, from changes of a document's tables, the links that lead to the documents which may have changed.</summary>
internal sealed class DirtyLinks(DocumentPlan plan)
{
    public DocumentPlan Plan => plan;

    /// <summary>Each node's old and new links, as <see cref="RowKey"/>s. The root's are keys.</summary>
    public Dictionary<JoinNode, HashSet<string>> ByNode { get; } = new(ReferenceEqualityComparer.Instance);

    /// <summary>Whether any document may have changed, after a truncate of a member's table or a change without its links.</summary>
    public bool IsAllDirty { get; private set; }

    /// <summary>Whether the root's table was truncated. The links are those from after that.</summary>
    public bool IsTruncated { get; private set; }

    /// <summary>Whether a change can alter a document. Only a whole old row can show that it cannot.</summary>
    public static bool Matters(DocumentPlan plan, Change change)
    {
        if (change is not { Table: { } table, Operation: not Operation.Ddl })
            return false;
        return plan.NodesByTable[table.Oid].Any(node => Matters(node, change));
    }

    public void Add(Change change)
    {
        foreach (var node in plan.NodesByTable[change.Table!.Oid].Where(node => Matters(node, change)))
        {
            if (change.Operation != Operation.Truncate)
            {
                var before = change.WholeRow(change.Record.Before);
                Add(node, change.Table.Key, before, other: null);
                Add(node, change.Table.Key, change.After, other: before);
            }
            else if (node.Parent is null)
            {
                IsTruncated = true;
                IsAllDirty = false;
                ByNode.Clear();
                return;
            }
            else
            {
                IsAllDirty = true;
            }
        }
    }

    private static bool Matters(JoinNode node, Change change)
    {
        if (node.UsesMore || change is not { Record.BeforeIsKeyOnly: false, Before: { } before, After: { } after })
            return true;
        for (var i = 0; i < after.Count; i++)
        {
            var isSame = after[i].Kind == ValueKind.Unchanged
                || (after[i].Kind == before[i].Kind && after[i].Text.SequenceEqual(before[i].Text));

            // A column that the plan does not know may be a used one under an earlier name.
            if (!isSame && (node.Used.Contains(after[i].Column.Name) || node.Table.Find(after[i].Column.Name) is null))
                return true;
        }

        return false;
    }

    /// <param name="node">A node of the row's table.</param>
    /// <param name="key">The table's key at the time of the change.</param>
    /// <param name="row">The old or the new row, if the change has it.</param>
    /// <param name="other">The old row, which has the values that the new one marks as unchanged.</param>
    private void Add(JoinNode node, Column[] key, Row? row, Row? other)
    {
        if (row is not { } values)
            return;
        var texts = new List<string>();
        foreach (var (place, (own, _)) in node.Links.Index())
        {
            // The root's key may have been renamed since, and its delete must still be sent.
            var name = node.Parent is null && key.Length == node.Links.Length ? key[place].Name : own.Name;
            var index = IndexOf(own, own.Name, values);
            if (index < 0)
                index = IndexOf(own, name, values);
            var value = index < 0 ? default(Value?) : (values[index].Kind == ValueKind.Unchanged ? other ?? values : values)[index];

            // A NULL joins nothing.
            if (value?.Kind == ValueKind.Null)
                return;
            if (value is not { Kind: ValueKind.Present } present)
            {
                IsAllDirty = true;
                return;
            }

            texts.Add(present.ToString());
        }

        ByNode.TryAdd(node, []);
        ByNode[node].Add(RowKey.Of(texts));
    }

    /// <summary>A change from before DDL may lack the column, or have it with another type.</summary>
    private static int IndexOf(Column column, string name, Row row)
    {
        for (var i = 0; i < row.Count; i++)
        {
            var former = row[i].Column;
            if (former.Name == name && (former.TypeOid == column.TypeOid || (FamilyOf(former) ?? "") == FamilyOf(column)))
                return i;
        }

        return -1;

        // The types of one family write a value in the same way.
        static string? FamilyOf(Column column) => column.DataType.Name switch
        {
            "int2" or "int4" or "int8" => "integer",
            "text" or "varchar" => "text",
            _ => null,
        };
    }
}
