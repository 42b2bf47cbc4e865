namespace CdcService.Replication.Events;

internal sealed record ReplicationOrigin(string Name, Lsn Lsn);
