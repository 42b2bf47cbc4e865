namespace CdcService.Replication;

/// <summary>What the server logs of the old row when a table's row is updated or deleted.</summary>
public enum ReplicaIdentity
{
    /// <summary>The primary key, if there is one.</summary>
    Default = 'd',

    /// <summary>Nothing.</summary>
    Nothing = 'n',

    /// <summary>The whole row.</summary>
    Full = 'f',

    /// <summary>The columns of a chosen unique index.</summary>
    Index = 'i',
}
