using System.Reflection;
using CdcService.Replication;

namespace CdcService.Plugins;

/// <summary>Finds and checks plugins. Each is the output of <c>dotnet publish</c>, in the plugin directory or one just below it.</summary>
internal static class PluginLoader
{
    private const string Manifest = ".deps.json";

    public static List<LoadedPlugin> Load(string directory, string? checksumFile, IEnumerable<string> builtIn)
    {
        directory = Path.TrimEndingDirectorySeparator(directory);
        if (!Directory.Exists(directory))
            throw Refused($"There is no directory {directory}");
        try
        {
            var checksums = checksumFile is null ? null : new Checksums(checksumFile, directory);
            var plugins = Directory.GetDirectories(directory).Prepend(directory).Order(StringComparer.Ordinal).SelectMany(MainAssemblies).SelectMany(path => Declared(path, checksums)).ToList();
            var owners = builtIn.ToDictionary(id => id, _ => "a built-in sink", StringComparer.OrdinalIgnoreCase);
            return plugins.Find(plugin => !owners.TryAdd(plugin.Id, plugin.Path)) is { } twin
                ? throw Refused($"The plugin {twin.Path} has the id \"{twin.Id}\", a duplicate of that of {owners[twin.Id]}. Remove one")
                : plugins;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw Refused($"The plugins cannot be read: {e.Message}");
        }
    }

    /// <summary>An assembly with a manifest beside it or, in a directory without any, each one.</summary>
    private static IEnumerable<string> MainAssemblies(string directory) => Directory.GetFiles(directory, "*" + Manifest) is [_, ..] manifests
        ? manifests.Order(StringComparer.Ordinal).Select(manifest => manifest[..^Manifest.Length] + ".dll")
        : Directory.GetFiles(directory, "*.dll").Order(StringComparer.Ordinal);

    /// <summary>The attribute's arguments are read as data, which runs nothing.</summary>
    private static List<LoadedPlugin> Declared(string path, Checksums? checksums)
    {
        try
        {
            var assembly = new PluginContext(path, checksums).LoadFile(path);
            var own = typeof(ISinkPlugin).Assembly.GetName();
            if (assembly.GetReferencedAssemblies().FirstOrDefault(used => used.Name == own.Name)?.Version is { } built && built > own.Version)
                throw Refused($"The plugin {path} is built for cdc {built.ToString(3)}, and this is {own.Version.ToString(3)}. Upgrade cdc");
            var declared = assembly.GetCustomAttributesData().Where(attribute => attribute.AttributeType == typeof(SinkPluginAttribute)).Select(attribute => Check(path, attribute)).ToList();
            return declared.Count > 0 || !File.Exists(Path.ChangeExtension(path, Manifest)) ? declared : throw Refused($"{path} declares no plugin. It needs [assembly: SinkPlugin(…)]");
        }
        catch (Exception e) when (e is BadImageFormatException or TypeLoadException or FileLoadException or FileNotFoundException or MissingMemberException or InvalidOperationException)
        {
            throw Refused($"The plugin {path} cannot be loaded: {e.Message.Trim()}");
        }
    }

    private static LoadedPlugin Check(string path, CustomAttributeData attribute)
    {
        if (attribute.ConstructorArguments.Select(argument => argument.Value).ToList() is not [Type type, string id, string version, string description, int api] || id.Length == 0 || !id.All(c => char.IsAsciiLetterOrDigit(c) || c is '-' or '_' or '.'))
            throw Refused($"The plugin {path} must declare a type, a version, a description, and an id of letters, digits, dots, underscores and hyphens");
        if (api != SinkPluginAttribute.CurrentApiVersion)
            throw Refused($"The plugin \"{id}\" ({path}) is incompatible: it is for plugin API version {api}, and this cdc has version {SinkPluginAttribute.CurrentApiVersion}. Build it again for this cdc");
        return type.IsAssignableTo(typeof(ISinkPlugin)) && type.GetConstructor([]) is not null
            ? new LoadedPlugin(id, version, description, path, type)
            : throw Refused($"The plugin \"{id}\" ({path}) names {type.Name}, which must be an ISinkPlugin with a public constructor without parameters");
    }

    private static CdcException Refused(string reason) => new(CdcErrorKind.Configuration, reason.TrimEnd('.') + ".");
}
