using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using CdcService.Shared;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Replication;

/// <summary>Versioned JSON documents in a directory that one process holds. Each is replaced atomically.</summary>
internal sealed class StateDirectory : IDisposable
{
    private readonly string _directory;
    private readonly SafeFileHandle _lock;

    public StateDirectory(string directory)
    {
        _directory = Path.GetFullPath(directory);
        try
        {
            DirectorySync.Create(_directory);
            _lock = File.OpenHandle(Path.Combine(_directory, "lock"), FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw Failure($"Cannot use the state directory {_directory}", e, "Stop any other cdc that uses it, or set state.directory to a writable directory of its own.");
        }
    }

    public T? Load<T>(string name, JsonTypeInfo<T> type)
        where T : class
    {
        var path = PathOf(name);
        try
        {
            using var document = JsonDocument.Parse(File.ReadAllBytes(path));
            if (document.RootElement.GetProperty("version").GetInt32() is not StateJson.Version and var version)
                throw new CdcException(CdcErrorKind.Failure, $"{path} has format version {version}, and this cdc reads version {StateJson.Version}. Upgrade cdc.");
            return document.Deserialize(type);
        }
        catch (FileNotFoundException)
        {
            return null;
        }
        catch (Exception e) when (e is JsonException or FormatException or KeyNotFoundException or InvalidOperationException)
        {
            throw Failure($"{path} is damaged", e, "Restore it, or delete it to go on from the slot's position.");
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw Failure($"Cannot read {path}", e, "Check its permissions.");
        }
    }

    public void Save<T>(string name, T document, JsonTypeInfo<T> type)
    {
        var path = PathOf(name);
        try
        {
            using (var file = File.OpenHandle(path + ".new", FileMode.Create, FileAccess.Write))
            {
                RandomAccess.Write(file, JsonSerializer.SerializeToUtf8Bytes(document, type), 0);
                RandomAccess.FlushToDisk(file);
            }

            File.Move(path + ".new", path, overwrite: true);
            DirectorySync.Flush(_directory);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw Failure($"Cannot save {path}", e, "Nothing is lost. Free space or correct the permissions, and run again.");
        }
    }

    public void Dispose() => _lock.Dispose();

    private static CdcException Failure(string what, Exception cause, string fix) => new(CdcErrorKind.Failure, $"{what}: {cause.Message.TrimEnd('.')}. {fix}", cause);

    private string PathOf(string name) => Path.Combine(_directory, name + ".json");
}
